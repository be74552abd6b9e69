import { expect, test } from '@jest/globals';
import { describeOnEachBroker } from './brokers.js';
import { collect, join, proxyTo, publishAll } from './clients.js';
import { LONG_MS, numbered, runNode, until } from './harness.js';

/** Leaves a session on the broker with these messages waiting in it. */
async function leaveBacklog(broker, clientId, topic, texts, qos) {
  const absentee = await join(broker.url, { clientId });
  await absentee.subscribe(topic, { qos });
  await absentee.close();
  await publishAll(await join(broker.url), topic, texts, qos);
}

describeOnEachBroker((start) => {
  test.each([1, 2])('a worker killed in mid-handler gets that QoS %i message again, and misses none', async (qos) => {
    const broker = await start();
    const work = (hangsAt) => runNode('test/interop/programs/hanging-worker.js', broker.url, String(qos), hangsAt);
    const finished = ({ lines }) => lines.filter((line) => line.startsWith('finished')).map((line) => line.slice(9));
    const boss = await join(broker.url);

    const first = work('40');
    await first.printed(/^ready$/m);
    await publishAll(boss, 'jobs', numbered(100), qos);
    await first.printed(/^started 40$/m);
    expect(await first.end('SIGKILL')).toBe('SIGKILL');
    await publishAll(boss, 'jobs', numbered(100, 100), qos);
    const second = work('none');
    await second.printed(/^finished 199$/m);

    expect(finished(first)).toEqual(numbered(40));
    // The kill may overtake the last acknowledgements, so the second worker may start earlier. It may not start later.
    const resumedAt = Number(finished(second)[0]);
    expect(resumedAt).toBeLessThanOrEqual(40);
    expect(finished(second)).toEqual(numbered(200 - resumedAt, resumedAt));
  });

  test.each(['down', 'up', 'both'])(
    '5,000 QoS 2 messages are handled exactly once, in order, when the link is cut every few kilobytes (%s)',
    async (direction) => {
      const broker = await start({ keepsAnyBacklog: true });
      const proxy = await proxyTo(broker, { direction, minBytes: 2048, maxBytes: 8192 });
      const client = await join(proxy.url, { clientId: 'reader' });
      const reader = await collect(client, 'readings', 2);
      const writer = await join(broker.url);

      await publishAll(writer, 'readings', numbered(5000), 2);
      await reader.upTo('4999');
      // The acknowledgements alone are 40,000 bytes, but may lag far behind.
      await until(() => proxy.counts.cuts >= 4);
      await writer.publish('readings', 'end', { qos: 2 });

      expect(await reader.upTo('end')).toEqual([...numbered(5000), 'end']);
      expect(client.mishaps).toEqual([]);
    },
    LONG_MS,
  );

  test(
    'a handler that awaits a publish works off a backlog of 50,000 in order, with the inbox inside its bound',
    async () => {
      const broker = await start({ keepsAnyBacklog: true });
      await leaveBacklog(broker, 'worker', 'jobs', numbered(50_000), 1);
      const results = await collect(await join(broker.url), 'results');

      const worker = await join(broker.url, { clientId: 'worker' });
      const handled = [];
      let fullest = 0;
      for await (const job of await worker.subscribe('jobs')) {
        fullest = Math.max(fullest, worker.stats().inbox);
        await worker.publish('results', job.text());
        handled.push(job.text());
        if (job.text() === '49999') break;
      }

      expect(handled).toEqual(numbered(50_000));
      expect(await results.upTo('49999')).toEqual(numbered(50_000));
      expect(fullest).toBeLessThanOrEqual(10_000 + 256);
      // Only a broker that floods draws this advice.
      const warnings = worker.warnings.filter((words) => !words.includes('publish with a second client'));
      expect([...worker.mishaps, ...warnings]).toEqual([]);
    },
    2 * LONG_MS,
  );

  test('1,000 requests at once each get their own reply', async () => {
    const broker = await start();
    const server = await join(broker.url);
    const held = [];
    // Answering only when all have come, and last first, leaves nothing but the correlation data to go by.
    void (await server.subscribe('square')).forEach((request) => held.push(request));
    const caller = await join(broker.url);

    const replies = Promise.all(numbered(1000).map((text) => caller.request('square', text)));
    await until(() => held.length === 1000);
    await Promise.all(held.reverse().map((request) => request.reply(String(request.json() ** 2))));

    expect((await replies).map((reply) => reply.json())).toEqual(numbered(1000).map((text) => text ** 2));
  });

  test('overlapping subscriptions each get a message once', async () => {
    const client = await join((await start()).url);
    const readers = await Promise.all(
      ['plant/#', 'plant/+', '$share/g/plant/a'].map((filter) => collect(client, filter)),
    );

    await publishAll(client, 'plant/a', ['one', 'two', 'end']);

    for (const reader of readers) expect(await reader.upTo('end')).toEqual(['one', 'two', 'end']);
  });

  test('the members of a shared subscription get each message once between them', async () => {
    const broker = await start();
    const members = [];
    for (const clientId of ['a', 'b', 'c'])
      members.push(await collect(await join(broker.url, { clientId }), '$share/g/jobs'));
    const handled = () => members.flatMap(({ texts }) => texts);

    await publishAll(await join(broker.url), 'jobs', numbered(300));
    await until(() => handled().length >= 300);

    expect(handled().sort((a, b) => a - b)).toEqual(numbered(300));
    expect(members.map(({ texts }) => texts.length)).not.toContain(0);
  });
});
