/** RabbitMQ numbers its packets afresh on each connection, so an id says little about which message it is. */
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { rabbitmq } from '../support/brokers/rabbitmq.js';
import { describeWith } from '../support/installed.js';
import { faultyDial } from '../support/packet-faults.js';
import { join, publishAll } from './clients.js';
import { until } from './harness.js';

describeWith(rabbitmq, 'on RabbitMQ', () => {
  let broker;
  beforeAll(async () => void (broker = await rabbitmq.start()));
  afterAll(() => broker?.close());

  test.each([5, 4])(
    'the last command is handed over, though it has the id and text of one in hand (version %i)',
    async (protocolVersion) => {
      const topic = `valves/${protocolVersion}`;
      // The fourth and fifth commands leave the broker, and never arrive.
      let commands = 0;
      const dial = faultyDial(({ type, way }) =>
        type === 'publish' && way === 'down' ? { 4: 'lose', 5: 'cut' }[++commands] : undefined,
      );
      const office = await join(broker.url);
      const valve = await join(broker.url, { clientId: `valve-${protocolVersion}`, protocolVersion, dial });
      const subscription = await valve.subscribe(topic, { ack: 'manual' });
      const messages = [];
      void subscription.forEach((message) => messages.push(message));

      await publishAll(office, topic, ['open', 'close', 'open']);
      await until(() => messages.length === 3);
      for (const message of messages.slice(0, 2)) message.ack();
      // Once this is answered, the broker has read the two acknowledgements.
      await valve.publish('valves/status', 'busy');
      await publishAll(office, topic, ['close', 'open']);
      await until(() => commands === 8);
      await office.publish(topic, 'end');
      await until(() => messages.at(-1).text() === 'end');

      expect(messages.slice(-3).map((message) => message.text())).toEqual(['close', 'open', 'end']);
      expect([valve.stats().reconnects, valve.mishaps]).toEqual([1, []]);
    },
  );
});
