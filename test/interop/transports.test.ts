import { randomBytes } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { describeWithMosquitto } from '../support/mosquitto.js';
import { embedded, mosquitto } from './brokers.js';
import { join, mosquittoPub, mosquittoSub, publishAll, startPublishingLines } from './clients.js';
import { numbered } from './harness.js';

const { ca, client: identity } = certificates();

const TRANSPORTS = [
  { name: 'TCP', listener: 'tcp' },
  { name: 'TLS', listener: 'tls', tls: { ca } },
  { name: 'TLS with a client certificate', listener: 'mtls', tls: { ca, ...identity } },
  { name: 'WebSocket', listener: 'ws' },
  { name: 'secure WebSocket', listener: 'wss', tls: { ca } },
];
const CASES = [
  ...TRANSPORTS.map((transport) => ({ ...transport, broker: 'Mosquitto', start: mosquitto })),
  { name: 'a Unix socket', listener: 'unix', broker: 'Mosquitto', start: mosquitto },
  ...TRANSPORTS.map((transport) => ({ ...transport, broker: 'the embedded broker', start: embedded })),
];

describeWithMosquitto('with mosquitto_pub and mosquitto_sub at the other end', () => {
  describe.each(CASES)('on $broker over $name', ({ start, listener, tls }) => {
    test.each([0, 1, 2])('200 messages go each way, in order, at QoS %i', async (qos) => {
      const broker = await start({ listener });
      const client = await join(broker.url, { tls });
      const expected = numbered(200).map((text) => `${qos} ${text}`);

      const reader = await mosquittoSub(broker, ['-t', 'out', '-q', '2', '-F', '%q %p']);
      await publishAll(client, 'out', numbered(200), qos);
      expect(await reader.lines(200)).toEqual(expected);

      const subscription = await client.subscribe('in', { qos: 2 });
      startPublishingLines(broker, ['-t', 'in', '-q', String(qos)], numbered(200));
      const received = [];
      for await (const message of subscription) {
        if (received.push(`${message.qos} ${message.text()}`) === 200) break;
      }
      expect(received).toEqual(expected);
      expect(client.warnings).toEqual([]);
    });

    test('a large payload of random bytes goes each way unchanged', async () => {
      const broker = await start({ listener });
      const client = await join(broker.url, { tls });
      // An idle Mosquitto 2.0 writes 40 KB a second to a WebSocket, whoever the client is.
      const bytes = randomBytes(start === mosquitto && listener.startsWith('ws') ? 40_000 : 1_000_000);

      const reader = await mosquittoSub(broker, ['-t', 'out', '-q', '1', '-F', '%x']);
      await client.publish('out', bytes);
      const [hex] = await reader.lines(1);
      expect(bytes.equals(Buffer.from(hex, 'hex'))).toBe(true);

      const subscription = await client.subscribe('in');
      await mosquittoPub(broker, ['-t', 'in', '-q', '1', '-s'], bytes);
      expect(bytes.equals((await subscription.receive()).payload)).toBe(true);
    });
  });

  describe.each([
    ['Mosquitto', mosquitto],
    ['the embedded broker', embedded],
  ])('on %s', (_, start) => {
    test('mosquitto_sub sees the properties that were published', async () => {
      const broker = await start();
      const reader = await mosquittoSub(broker, ['-t', 'état/#', '-F', '%t|%p|%C|%F|%R|%D|%P']);
      const client = await join(broker.url);
      await client.publish('état/温度', '21 °C', {
        contentType: 'text/plain',
        utf8: true,
        responseTopic: 'answers',
        correlationData: 'c-1',
        userProperties: [
          ['b', '1'],
          ['a', '2'],
          ['b', '3'],
        ],
      });
      expect(await reader.lines(1)).toEqual(['état/温度|21 °C|text/plain|1|answers|c-1|b:1 a:2 b:3']);
    });

    test('a retained message of mosquitto_pub comes with its properties', async () => {
      const broker = await start();
      const properties = [
        ['content-type', 'text/plain'],
        ['payload-format-indicator', '1'],
        ['response-topic', 'answers'],
        ['user-property', 'b', '1'],
        ['user-property', '__proto__', '2'],
        ['user-property', 'b', '3'],
      ].flatMap((property) => ['-D', 'publish', ...property]);
      await mosquittoPub(broker, ['-t', 'état', '-m', '21 °C', '-r', '-q', '1', ...properties]);
      const subscription = await (await join(broker.url)).subscribe('+');
      const message = await subscription.receive();
      const { topic, retain, contentType, utf8, responseTopic, userProperties } = message;
      expect([topic, message.text(), retain]).toEqual(['état', '21 °C', true]);
      expect([contentType, utf8, responseTopic]).toEqual(['text/plain', true, 'answers']);
      expect(userProperties.map((pair) => pair.join(':'))).toEqual(['b:1', '__proto__:2', 'b:3']);
    });

    test('every message keeps its topic when there are more topics than aliases', async () => {
      const broker = await start();
      const reader = await mosquittoSub(broker, ['-t', 'plant/#', '-q', '1', '-F', '%t']);
      const client = await join(broker.url);
      const topics = numbered(600).map((index) => `plant/line/sensor-${index % 3 === 0 ? 0 : index % 100}`);
      await Promise.all(topics.map((topic) => client.publish(topic, '')));
      expect(await reader.lines(600)).toEqual(topics);
    });
  });
});
