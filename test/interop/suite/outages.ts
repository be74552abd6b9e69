/** Scenarios in which a link, a broker or a process goes away. */
import { join as joinPath } from 'node:path';
import { expect, test } from '@jest/globals';
import { testSideBySide } from '../../support/side-by-side.js';
import { collect, proxyTo, publishAll } from '../clients.js';
import { numbered, runNode, scratchFolder, until } from '../harness.js';
import type { Stage } from './stage.js';

const SHORT_QUEUE = 1000;
const CUTS = 3;
/** More than a link carries before it is cut. All the batches together fit the shortest of the brokers' queues. */
const BATCH = 300;

/** Checks what a QoS promises of `texts`, when all of `sent` were published. */
function expectPromiseOf(qos: number, texts: string[], sent: string[]): void {
  const arrived = new Set(texts);
  if (qos === 0) expect(texts).toEqual(sent.filter((text) => arrived.has(text)));
  else expect(qos === 1 ? [...arrived] : texts).toEqual(sent);
}

export function outageScenarios(stage: Stage): void {
  const levels = stage.has('QoS 2') ? [0, 1, 2] : [0, 1];
  const keptOf = (qos: number) => (stage.has('exactly once') ? qos : Math.min(qos, 1));

  async function throughCuts(qos, direction) {
    const topic = `cuts/${direction}/${qos}`;
    const proxy = await proxyTo(stage.broker, { direction, minBytes: 1000, maxBytes: 2500 });
    const through = (way) => (way === direction ? proxy.url : stage.broker.url);
    const reader = await stage.join({ brokers: through('down'), clientId: `reader-${direction}-${qos}` });
    const inbox = await collect(reader, topic, qos);
    const writer = await stage.join({ brokers: through('up'), clientId: `writer-${direction}-${qos}` });
    const victim = direction === 'up' ? writer : reader;
    let links = 1;
    victim.on('connected', () => links++);
    victim.on('disconnected', () => proxy.counts.cuts >= CUTS && proxy.heal());

    // Not every broker or QoS resends at once, so each link gets messages of its own.
    for (let round = 1; round <= CUTS; round++) {
      await publishAll(writer, topic, numbered(BATCH, (round - 1) * BATCH), qos);
      await until(() => links > round);
      // A round trip, after which the broker has surely attached the session to the new link.
      await victim.publish('cuts/back', '');
    }
    await writer.publish(topic, 'end', { qos });
    const sent = [...numbered(CUTS * BATCH), 'end'];
    const texts = await inbox.upTo('end');

    if (qos > 0 && direction === 'down' && !stage.has('ordered resends')) {
      await until(
        () => new Set(texts).size >= sent.length,
        () => `${texts.length} messages came`,
      );
      texts.sort((a, b) => sent.indexOf(a) - sent.indexOf(b));
    }
    expectPromiseOf(keptOf(qos), texts, sent);
    expect(texts.length).toBeGreaterThan(CUTS);
    expect(reader.mishaps).toEqual([]);
    const forgotten = direction === 'up' && !stage.has('publisher sessions');
    expect(writer.mishaps).toEqual(forgotten ? Array(links - 1).fill('sessionLost') : []);
  }

  // Most of their time is the default wait before a reconnect.
  for (const qos of levels) {
    for (const direction of ['up', 'down']) {
      testSideBySide(`QoS ${qos} keeps its promise on the way ${direction}, through cuts in mid-packet`, () =>
        throughCuts(qos, direction),
      );
    }
  }

  if (!stage.has('QoS 2')) {
    test('a message at QoS 2 fails alone', async () => {
      const client = await stage.join({ clientId: 'ambitious' });
      const inbox = await collect(client, 'log/qos', 2);
      // In MQTT 3.1.1 the broker cannot announce its limit, and closes the link instead.
      const code = stage.has('MQTT 5') ? 'unsupported' : 'poison';
      await expect(client.publish('log/qos', 'two', { qos: 2 })).rejects.toMatchObject({ code });
      await client.publish('log/qos', 'one');
      expect(await inbox.upTo('one')).toEqual(['one']);
    });
  }

  const kept = stage.has('long queues') ? 20_000 : SHORT_QUEUE;
  test(`of a backlog of 20,000, a resumed session gets the ${kept} that the broker kept, once and in order`, async () => {
    const earlier = await stage.join({ clientId: 'sleeper' });
    await earlier.subscribe('log/backlog');
    await earlier.close();
    const writer = await stage.join();
    await publishAll(writer, 'log/backlog', numbered(20_000));

    const reader = await stage.join({ clientId: 'sleeper' });
    expect(reader.connection.sessionPresent).toBe(true);
    const inbox = await collect(reader, 'log/backlog');
    await inbox.upTo(String(kept - 1));
    await writer.publish('log/backlog', 'end');

    expect(await inbox.upTo('end')).toEqual([...numbered(kept), 'end']);
    expect([...reader.mishaps, ...writer.mishaps]).toEqual([]);
  });

  test('the will is published when the link breaks and when close() asks for it, and not otherwise', async () => {
    const observer = await stage.mqttJs('wills/all');
    const proxy = await proxyTo(stage.broker);
    const withWill = (payload) => stage.join({ brokers: proxy.url, will: { topic: 'wills/all', payload } });

    await (await withWill('closed')).close();
    await (await withWill('asked')).close({ sendWill: true });
    await observer.upTo('asked');
    await withWill('broken');
    proxy.cutNow();

    expect(await observer.upTo('broken')).toEqual(['asked', 'broken']);
  });

  test('what a disk store has taken arrives, though its process is killed five times', async () => {
    const qos = stage.highestQos;
    const inbox = await collect(await stage.join(), 'log/stored', qos);
    const folder = joinPath(scratchFolder(), 'queue');
    const options = JSON.stringify({ ...stage.options, clientId: 'gateway' });
    const live = (life) =>
      runNode('test/interop/programs/enqueuer.js', options, folder, 'log/stored', String(qos), life);
    const promised = [];

    for (const life of numbered(5)) {
      const program = live(life);
      await program.until(() => program.lines.length > 20 && inbox.texts.includes(`${life} 0`));
      await program.end('SIGKILL');
      promised.push(...program.lines);
    }
    expect(await live('last').exited).toBe(0);

    // A kill may come between storing a message and printing it.
    const printed = new Set(promised);
    expectPromiseOf(
      keptOf(qos),
      (await inbox.upTo('end')).filter((text) => printed.has(text)),
      promised,
    );
  });

  const fate = stage.has('saved sessions') ? 'its session' : 'sessionLost';
  test(`after a restart of the broker the client has ${fate}, its subscription, and what it published meanwhile`, async () => {
    const client = await stage.join({ clientId: 'survivor' });
    const echo = await collect(client, 'log/restart');
    await client.publish('log/restart', 'before');
    await echo.upTo('before');

    await stage.broker.stop();
    await until(() => !client.connection);
    const meanwhile = publishAll(client, 'log/restart', numbered(100));
    await stage.broker.start();
    await meanwhile;

    expectPromiseOf(1, await echo.upTo('99'), ['before', ...numbered(100)]);
    expect(client.mishaps).toEqual(stage.has('saved sessions') ? [] : ['sessionLost']);
  });
}
