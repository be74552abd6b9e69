/** The three patterns on a real Mosquitto, with default options. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import { z } from 'zod';
import { ask, requestMany, respond, router, topic } from '../../../src/index.js';
import { mosquitto } from '../../interop/brokers.js';
import { join, proxyTo } from '../../interop/clients.js';
import { afterTest, numbered, Program, until } from '../../interop/harness.js';
import { describeWithMosquitto, startMosquitto } from '../../support/mosquitto.js';
import { shadows, tasmota, zigbee2mqtt } from './devices.js';

async function start(options) {
  const broker = await startMosquitto(options);
  afterTest(() => broker.close());
  return broker;
}

async function serve(url, handler, filter = 'service') {
  const server = await join(url);
  (await server.subscribe(filter)).forEach(respond(handler), { concurrency: 16 }).catch(() => {});
  return server;
}

async function all(replies) {
  const texts = [];
  for await (const reply of replies) texts.push(reply.userProperty('holdfast-error') ?? reply.text());
  return texts.sort();
}

describeWithMosquitto('respond() and requestMany()', () => {
  test("listen() answers request() and mosquitto_rr, and a throw is a 'remote-error'", async () => {
    const broker = await mosquitto();
    const client = await join(broker.url);
    const listening = client.listen(
      'service',
      respond((request) => String(request.json() + 1)),
    );
    expect((await client.request('service', '1')).text()).toBe('2');
    await expect(client.request('service', 'a\nb')).rejects.toMatchObject({
      code: 'remote-error',
      message: expect.stringMatching(/not JSON/),
      cause: { topic: `replies/${client.clientId}` },
    });
    const tool = new Program('mosquitto_rr', [
      ...broker.toolArguments,
      ...'-h 127.0.0.1 -t service -e back -m 41'.split(' '),
    ]);
    expect([await tool.exited, tool.stdout]).toEqual([0, '42\n']);
    await client.close();
    await listening;
  });

  test('a route that responds tells its caller and its operator of a bad payload, and goes on', async () => {
    const logger = { debug() {}, info() {}, warn() {}, error: jest.fn() };
    const client = await join((await mosquitto()).url, { logger });
    const double = respond(({ value }) => String(2 * value));
    const app = router().on(topic('double', z.number()), double);
    (await client.subscribe(app.filters())).forEach(app.handle).catch(() => {});
    await expect(client.request('double', '"a"', { timeoutMs: 3_000 })).rejects.toMatchObject({ code: 'remote-error' });
    expect(logger.error.mock.calls).toEqual([
      [expect.anything(), expect.stringMatching(/a request failed: .*expected number/)],
    ]);
    expect((await client.request('double', '21')).text()).toBe('42');
  });

  test('through cuts on both sides, each request runs once and gets its own answer', async () => {
    const broker = await mosquitto();
    const [near, far] = [await proxyTo(broker, { seed: 1 }), await proxyTo(broker, { seed: 2 })];
    const runs = [];
    await serve(far.url, (request) => (runs.push(request.text()), `re ${request.text()}`));
    const caller = await join(near.url);
    const waiting = numbered(400);
    const work = async () => {
      for (let n; (n = waiting.shift());)
        expect((await caller.request('service', n, { replyQos: 1 })).text()).toBe(`re ${n}`);
    };
    await Promise.all(numbered(8).map(work));
    expect(runs.sort()).toEqual(numbered(400).sort());
    expect(Math.min(near.counts.cuts, far.counts.cuts)).toBeGreaterThan(3);
  });

  test.each(['max_packet_size 1000', 'message_size_limit 1000'])(
    'with %s, the caller hears that its answer is too large',
    async (line) => {
      const broker = await start({ config: [line] });
      await serve(broker.url, (request) => 'x'.repeat(request.json()));
      const caller = await join(broker.url);
      await expect(caller.request('service', '2000')).rejects.toThrow(/^the reply could not be sent: /);
      expect((await caller.request('service', '2')).text()).toBe('xx');
    },
  );

  test('a response topic that the responder may not use holds up no other caller', async () => {
    const broker = await start({ acl: 'topic read secret\ntopic readwrite service\ntopic readwrite replies/#\n' });
    const server = await serve(broker.url, () => 'yes');
    const caller = await join(broker.url);
    await caller.publish('service', '', { responseTopic: 'secret' });
    expect((await caller.request('service', '')).text()).toBe('yes');
    await until(() => server.stats().inbox === 0);
    expect(server.warnings[0]).toMatch(/refused.*not authorized/);
  });

  test('a fleet answers one request, and a responder that gets it twice counts once', async () => {
    const broker = await mosquitto();
    await serve(broker.url, () => 'ok');
    await serve(broker.url, () => Promise.reject(new Error('dry')));
    await serve(broker.url, () => sleep(100, 'slow'));
    const twice = await join(broker.url);
    const handle = respond(() => 'ok');
    for (const filter of ['service', '+']) (await twice.subscribe(filter)).forEach(handle).catch(() => {});
    const caller = await join(broker.url);
    expect(await all(requestMany(caller, 'service', '', { maxReplies: 4 }))).toEqual(['dry', 'ok', 'ok', 'slow']);
    expect(twice.stats().published).toBe(2);
    expect(await all(requestMany(caller, 'no/body', '', { timeoutMs: 300 }))).toEqual([]);
    expect([caller.warnings, caller.mishaps]).toEqual([[], []]);
  });
});

describeWithMosquitto('ask()', () => {
  describe.each([5, 4])('with protocol version %d', (protocolVersion) => {
    async function withDevice(standIn, options) {
      const broker = await start();
      const device = await join(broker.url, { protocolVersion: 4 });
      await standIn(device);
      return { broker, device, client: await join(broker.url, { protocolVersion, ...options }) };
    }
    const plug = (device) => tasmota(device, 'plug');
    const power = async (client, word, replyOn = 'stat/plug/RESULT') =>
      (await ask(client, 'cmnd/plug/POWER', word, { replyOn })).json().POWER;

    test('Tasmota answers in turn, past a retained result and the echo, and no filter stays', async () => {
      const { client, device } = await withDevice(plug);
      await device.publish('stat/plug/RESULT', '{"POWER":"stale"}', { retain: true });
      expect(await Promise.all(['ON', 'TOGGLE', ''].map((word) => power(client, word)))).toEqual(['ON', 'OFF', 'OFF']);
      for (const word of ['ON', 'OFF', 'ON']) expect(await power(client, word)).toBe(word);
      expect(await power(client, 'OFF', '+/plug/+')).toBe('OFF');

      await client.subscribe('mark');
      await until(() => device.stats().queued === 0);
      await device.publish('mark', '');
      await client.receive();
      const { received } = client.stats();
      await device.publish('stat/plug/RESULT', 'unheard');
      await device.publish('mark', '');
      await client.receive();
      expect([client.stats().received - received, client.warnings, client.mishaps]).toEqual([1, [], []]);
    });

    test('calls with overlapping filters each get their own reply', async () => {
      const { client } = await withDevice(plug);
      for (let round = 0; round < 10; round++) {
        const calls = [power(client, 'ON'), power(client, 'OFF', 'stat/+/RESULT'), power(client, 'ON', '+/+/RESULT')];
        expect(await Promise.all(calls)).toEqual(['ON', 'OFF', 'ON']);
      }
    });

    test('zigbee2mqtt answers two callers in any order, and the transaction tells whose a response is', async () => {
      const { broker, client } = await withDevice(zigbee2mqtt);
      const callers = [client, await join(broker.url, { protocolVersion })];
      const rename = async (to, transaction) => {
        const payload = JSON.stringify({ from: 'lamp', to, transaction });
        const reply = await ask(callers[transaction % 2], 'zigbee2mqtt/bridge/request/device/rename', payload, {
          replyOn: 'zigbee2mqtt/bridge/response/device/rename',
          match: (one) => one.json().transaction === transaction,
        });
        return reply.json().data.to ?? reply.json().status;
      };
      expect(await Promise.all(['', ...numbered(100)].map(rename))).toEqual(['error', ...numbered(100)]);
    });

    test('an AWS shadow answers on one of two topics', async () => {
      const { client } = await withDevice(shadows);
      const get = async (thing) => {
        const topic = `$aws/things/${thing}/shadow/get`;
        const reply = await ask(client, topic, JSON.stringify({ clientToken: thing }), {
          replyOn: [`${topic}/accepted`, `${topic}/rejected`],
          match: (one) => one.json().clientToken === thing,
        });
        return [reply.topic.split('/').at(-1), reply.json()];
      };
      expect(await Promise.all([get('pump'), get('fan')])).toMatchObject([
        ['accepted', { state: { reported: { rpm: 900 } } }],
        ['rejected', { code: 404 }],
      ]);
    });

    test("an earlier process's backlog is no reply, and is kept for its subscription", async () => {
      const options = { protocolVersion, clientId: 'hub' };
      const { broker, client, device } = await withDevice(plug, options);
      await client.subscribe('stat/plug/RESULT');
      await client.close();
      await device.publish('stat/plug/RESULT', '{"POWER":"stale"}');
      const next = await join(broker.url, options);
      expect(await power(next, 'ON')).toBe('ON');
      expect((await (await next.subscribe('stat/plug/RESULT')).receive()).json().POWER).toBe('stale');
    });
  });
});
