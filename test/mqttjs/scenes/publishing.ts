import { ignore, KEPT, onBothVersions, V5 } from '../stage.js';

const properties = {
  payloadFormatIndicator: true,
  messageExpiryInterval: 60,
  contentType: 'text/plain',
  responseTopic: 'replies',
  correlationData: Buffer.from('7'),
  userProperties: { one: '1', two: ['1', '2'] },
};

export default {
  ...onBothVersions('each QoS, with properties', async (stage, version) => {
    const client = await stage.connected(version);
    await stage.call(client, 'publish', 'a', 'default');
    for (const qos of [0, 1, 2]) await stage.call(client, 'publish', 'a', 'x', { qos, retain: true, properties });
    for (const qos of [0, 1, 2])
      stage.note('resolved', await client.publishAsync('a', Buffer.from('y'), { qos }).then((one) => one?.cmd));
  }),

  async 'payloads and options as untyped programs pass them'(stage) {
    const client = await stage.connected();
    for (const payload of [undefined, null, '', new Uint8Array([65]), 'Tür'])
      await stage.call(client, 'publish', 'a', payload);
    for (const options of [null, undefined, { retain: 1, qos: null }, { ofAFramework: true }]) {
      await stage.call(client, 'publish', 'a', 'x', options);
    }
    stage.note('chains', client.publish('a', 'x') === client);
  },

  async 'a refusal'(stage) {
    const client = await stage.connected(V5);
    for (const qos of [1, 2]) await stage.call(client, 'publish', 'denied', 'x', { qos });
    await client.publishAsync('denied', 'x', { qos: 1 }).catch((error) => stage.note('rejected', error));
  },

  async 'cbStorePut and getLastMessageId()'(stage) {
    const client = await stage.connected();
    const packet = await client.publishAsync('a', 'x', { qos: 1, cbStorePut: () => stage.note('stored') });
    stage.note('last', packet.messageId === client.getLastMessageId());
  },

  async 'QoS 0 before the first connection and in an outage'(stage) {
    const client = stage.open().publish('early', '1').publish('early', '2', stage.callback('early'));
    stage.note('queue', client.queue.length);
    client.once('close', () => stage.note('queue', client.publish('offline', '3').queue.length));
    await stage.reads('publish', 2);
    stage.hangUp();
    await stage.reads('publish', 3);
    stage.note('queue', client.queue.length);
    // MQTT.js calls back from within its own first 'connect' listener.
    stage.heard.sort();
  },

  async 'queueQoSZero: false'(stage) {
    const client = stage
      .open({ queueQoSZero: false })
      .publish('lost', 'x', stage.callback('publish'))
      .publish('lost', 'x');
    await stage.hears('connect');
    await stage.call(client, 'publish', 'sent', 'x');
  },

  async 'a resend in a session that is kept'(stage) {
    const client = await stage.connected(KEPT);
    stage.answers.publish = () => {
      Object.assign(stage, { answers: {}, connack: { sessionPresent: true } }).hangUp();
    };
    client.publish('a', 'x', { qos: 1 }, ignore);
    await stage.reads('publish', 2);
  },

  async 'a hundred at once keep their order'(stage) {
    const client = await stage.connected();
    const numbers = Array.from({ length: 100 }, (_, number) => String(number));
    for (const number of numbers) client.publish('a', number, { qos: 1 }, () => stage.note(number));
    await stage.hears('99');
  },
};
