import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import mqttJs from 'mqtt';
import mqtt from '../../src/mqttjs/index.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';

const range = (length) => Array.from({ length }, (_, index) => String(index));

describeWithMosquitto('the entry for MQTT.js programs', () => {
  let broker;
  const clients = [];
  beforeAll(async () => void (broker = await startMosquitto({ listeners: ['unix'] })));
  afterEach(() => Promise.all(clients.splice(0).map((client) => client.endAsync(true))));
  afterAll(() => broker.close());

  function open(options, url = broker.url, library = mqtt) {
    clients.push(library.connect(url, { reconnectPeriod: 50, holdfast: { logger: false }, ...options }));
    return clients.at(-1);
  }

  /** The payloads that it gets, and a promise that resolves when `isAll` says so. */
  function collect(client, isAll) {
    const texts = [];
    const all = new Promise((resolve) =>
      client.on('message', (_, payload) => texts.push(String(payload)) && isAll(texts) && resolve(texts)),
    );
    return { texts, all };
  }

  test('queues more than the 200,000 messages at which the main entry refuses calls, and end() delivers them', async () => {
    const client = open();
    let acknowledged = 0;
    for (const text of range(210_000)) client.publish('many', text, { qos: 1 }, (error) => error ?? acknowledged++);
    await client.endAsync();
    expect(acknowledged).toBe(210_000);
  });

  test('loses none of a burst that mixes QoS 1 and 2 on MQTT 3.1.1, where the broker cannot refuse', async () => {
    const reader = open();
    await reader.subscribeAsync('burst', { qos: 0 });
    const { all } = collect(reader, ({ length }) => length === 900);
    const client = open();
    for (const text of range(900)) client.publish('burst', text, { qos: text % 100 < 70 ? 2 : 1 });
    expect((await all).sort()).toEqual(range(900).sort());
  });

  test.each([4, 5])(
    'takes over the session and the backlog that MQTT.js left, on version %i',
    async (protocolVersion) => {
      const session = {
        protocolVersion,
        clientId: `heir-${protocolVersion}`,
        clean: false,
        properties: { sessionExpiryInterval: 60 },
      };
      const before = open(session, broker.url, mqttJs);
      await before.subscribeAsync('jobs', { qos: 1, properties: { subscriptionIdentifier: 1 } });
      await before.endAsync();
      await broker.pub(['-t', 'jobs', '-q', '1', '-l'], range(500).join('\n'));

      const client = open(session);
      await once(client, 'connect');
      await sleep(100);
      const identifiers = new Set();
      client.on('message', (_topic, _payload, { properties }) => identifiers.add(properties?.subscriptionIdentifier));
      expect(await collect(client, ({ length }) => length === 500).all).toEqual(range(500));
      expect([...identifiers]).toEqual([protocolVersion === 5 ? 1 : undefined]);
    },
  );

  test.each([4, 5])(
    'carries QoS 1 both ways through links that are cut at random, on version %i',
    async (protocolVersion) => {
      const proxy = await startProxy(broker.port, { minBytes: 1_000, maxBytes: 4_000 });
      try {
        const session = {
          protocolVersion,
          clientId: `cut-${protocolVersion}`,
          clean: false,
          properties: { sessionExpiryInterval: 60 },
        };
        const client = open(session, proxy.url);
        const { all } = collect(client, (texts) => new Set(texts).size === 400);
        await client.subscribeAsync(session.clientId, { qos: 1 });
        await Promise.all(range(400).map((text) => client.publishAsync(session.clientId, text, { qos: 1 })));
        expect([...new Set(await all)]).toEqual(range(400));
        expect(proxy.counts.cuts).toBeGreaterThan(1);
      } finally {
        await proxy.close();
      }
    },
  );

  test('connects by a Unix socket', async () => {
    const [connack] = await once(open({}, `mqtt+${broker.urlOf('unix')}`), 'connect');
    expect(connack.returnCode).toBe(0);
  });
});
