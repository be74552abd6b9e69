/**
 * One plain program on each real broker, with MQTT.js as the control. Where MQTT.js gets through with its default
 * options, so must we with ours, or our error must name the one option to set.
 */
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import mqtt from 'mqtt';
import { connect } from '../../src/index.js';
import { activemq } from '../support/brokers/activemq.js';
import { ejabberd } from '../support/brokers/ejabberd.js';
import { nats } from '../support/brokers/nats.js';
import { aedes } from '../support/brokers/node-brokers.js';
import { rabbitmq } from '../support/brokers/rabbitmq.js';
import { mosquitto } from '../support/brokers/stock-mosquitto.js';
import { describeWith } from '../support/installed.js';
import { startProxy } from '../support/proxy.js';
import { afterTest, numbered, until } from './harness.js';

const MESSAGES_PER_QOS = 5;
const PROBE_EVERY_MS = 100;
const PROBE = 'probe';
const PASSES = 'passes';

const BOTH_PASS = { title: 'both pass' };

/** A row's `ours` and `control` are the errors of a client that fails. Its `cure` is what our error says to do. */
const TABLE = {
  Mosquitto: [mosquitto, BOTH_PASS],
  RabbitMQ: [
    rabbitmq,
    {
      title: 'on MQTT 5, our error names QoS 1, and with that we pass',
      ours: expect.stringContaining('publish with qos: 1'),
      cure: { levels: [0, 1] },
    },
    { title: 'on MQTT 3.1.1, both pass', options: { protocolVersion: 4 } },
  ],
  ejabberd: [ejabberd, BOTH_PASS],
  NATS: [
    nats,
    {
      title: 'both fail at QoS 2',
      ours: expect.stringContaining('the broker closes the connection'),
      control: expect.stringContaining('The broker hung up'),
    },
    { title: 'both pass at QoS 0 and 1', levels: [0, 1] },
  ],
  aedes: [aedes, BOTH_PASS],
  ActiveMQ: [
    activemq,
    {
      title: 'our error names MQTT 3.1.1, and with that we pass',
      ours: expect.stringContaining('set protocolVersion: 4'),
      cure: { options: { protocolVersion: 4 } },
    },
  ],
};

async function holdfast(url, options, onText) {
  const client = await connect({ brokers: url, logger: false, ...options });
  afterTest(() => client.close({ timeoutMs: 0 }));
  return {
    async subscribe(topic, qos) {
      const subscription = await client.subscribe(topic, { qos });
      void subscription.forEach((message) => onText(message.text()));
    },
    publish: (topic, text, qos) => client.publish(topic, text, { qos }),
  };
}

/** MQTT.js retries for ever, so it has failed once it loses a link that the program did not cut. */
async function mqttJs(url, options, onText, proxy) {
  const client = await mqtt.connectAsync(url, options, false);
  afterTest(() => client.endAsync(true));
  client.on('error', () => {}).on('message', (_topic, payload) => onText(String(payload)));
  const hungUp = new Promise((resolve) => {
    let closes = 0;
    client.on('close', () => ++closes > proxy.counts.cuts && resolve(undefined));
  });
  const unlessHungUp = (call) =>
    Promise.race([call, hungUp.then(() => Promise.reject(new Error('The broker hung up')))]);
  return {
    subscribe: (topic, qos) => unlessHungUp(client.subscribeAsync(topic, { qos })),
    publish: (topic, text, qos) => unlessHungUp(client.publishAsync(topic, text, { qos })),
  };
}

/** Subscribes, sends itself messages at each QoS, has its link cut, and sends more. Resolves once all have come. */
async function run(open, broker, { levels = [0, 1, 2], options = {} } = {}) {
  const proxy = await startProxy(broker.port);
  afterTest(() => proxy.close());
  const topic = `plain/${randomUUID()}`;
  const received = new Set();
  const client = await open(proxy.url, { ...broker.login, ...options }, (text) => received.add(text), proxy);

  async function exchange(phase) {
    for (const qos of levels) {
      const texts = numbered(MESSAGES_PER_QOS).map((number) => `${number} at QoS ${qos}, ${phase}`);
      await Promise.all(texts.map((text) => client.publish(topic, text, qos)));
      const missing = () => texts.filter((text) => !received.has(text));
      await until(
        () => missing().length === 0,
        () => `these did not come: ${missing().join('; ')}`,
      );
    }
  }

  /** With no session, what is published before the subscription is back reaches nobody, whichever the client. */
  async function hearItself() {
    const isHeard = until(
      () => received.has(PROBE),
      () => 'the client is deaf since the cut',
    ).then(() => true);
    do client.publish(topic, PROBE, 0).catch(() => {});
    while (!(await Promise.race([isHeard, sleep(PROBE_EVERY_MS, false)])));
  }

  await client.subscribe(topic, Math.max(...levels));
  await exchange('before the cut');
  proxy.cutNow();
  await hearItself();
  await exchange('after the cut');
}

for (const [name, [kind, ...rows]] of Object.entries(TABLE)) {
  describeWith(kind, name, () => {
    let broker;
    beforeAll(async () => void (broker = await kind.start()));
    afterAll(() => broker?.close());
    const outcomeOf = (open, setup) => run(open, broker, setup).then(() => PASSES, String);

    test.each(rows)('$title', async ({ levels, options, ours = PASSES, control = PASSES, cure }) => {
      const outcomes = await Promise.all([outcomeOf(holdfast, { levels, options }), outcomeOf(mqttJs, { levels })]);
      expect(outcomes).toEqual([ours, control]);
      if (control === PASSES && ours !== PASSES) expect(await outcomeOf(holdfast, cure)).toBe(PASSES);
    });
  });
}
