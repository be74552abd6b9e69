import { setTimeout as sleep } from 'node:timers/promises';
import { KEPT, onBothVersions, publish, V5 } from '../stage.js';

const named = (subscriptionIdentifier) => ({ properties: { subscriptionIdentifier } });

/** Has the broker send these in one write with each answer to a packet of this type. */
function alongWith(stage, cmd, { before = [], after = [] }) {
  stage.answers[cmd] = (packet) => stage.send(...before, stage.usualAnswer(packet), ...after);
}

export default {
  ...onBothVersions('a string, an array and a map', async (stage, version) => {
    const client = await stage.connected(version);
    const properties = { subscriptionIdentifier: 7, userProperties: { a: 'b' } };
    await stage.call(client, 'subscribe', 'a');
    await stage.call(client, 'subscribe', ['b/+', 'low'], { qos: 1, nl: true, rap: true, rh: 2, properties });
    await stage.call(client, 'subscribe', { c: { qos: 2, rh: 1 }, 'd/#': { qos: 1, rh: 0 } }, { properties });
    stage.note('resolved', await client.subscribeAsync('e', { qos: 1 }));
    await stage.call(client, 'unsubscribe', 'a');
    await stage.call(client, 'unsubscribe', ['c', 'never']);
    stage.note('resolved', await client.unsubscribeAsync('e'));
  }),

  async 'a filter is sent again only at a higher QoS, after unsubscribe(), or when asked'(stage) {
    const client = await stage.connected(V5);
    for (const qos of [0, 0, 1, 0]) await stage.call(client, 'subscribe', 'a', { qos });
    await stage.call(client, 'subscribe', ['a', 'b']);
    await stage.call(client, 'subscribe', { a: { qos: 0, nl: true, rh: 0 }, resubscribe: true });
    await stage.call(client, 'unsubscribe', 'b');
    client.subscribe('b', stage.callback('first')).subscribe('b', stage.callback('second'));
    await stage.hears('first');
  },

  ...onBothVersions('a refused filter takes no other back, and is not restored', async (stage, version) => {
    const client = await stage.connected(version);
    await stage.call(client, 'subscribe', ['a', 'denied'], { qos: 1 });
    await client
      .subscribeAsync('denied')
      .catch((error) => stage.note('class', error instanceof stage.mqtt.ErrorWithSubackPacket));
    await stage.call(client, 'unsubscribe', 'denied');
    stage.hangUp();
    await stage.reads('subscribe', 4);
  }),

  async 'filters that are not valid'(stage) {
    const client = await stage.connected();
    for (const filters of ['a/#/b', ['fine', 'a+'], []]) {
      await stage.call(client, 'subscribe', filters);
      await stage.call(client, 'unsubscribe', filters);
    }
  },

  ...onBothVersions('subscribe() in a connect listener, through a cut, gets each replay', async (stage, version) => {
    const client = stage.open(version).on('connect', () => client.subscribe('a', stage.callback('subscribe')));
    await stage.hears('subscribe');
    alongWith(stage, 'subscribe', { after: [publish('a', { retain: true })] });
    stage.send(publish('a', { retain: true }));
    await stage.hears('message');
    stage.hangUp();
    await stage.hears('message', 2);
    client.subscribe({ a: { qos: 0 }, resubscribe: true });
    await stage.hears('message', 3);
  }),

  ...onBothVersions('filters are restored only if the session is gone', async (stage, version) => {
    const client = await stage.connected({ ...version, ...KEPT, properties: { sessionExpiryInterval: 60 } });
    await stage.call(client, 'subscribe', 'a', { qos: 1, ...named(3) });
    for (const [index, sessionPresent] of [true, false].entries()) {
      Object.assign(stage, { connack: { sessionPresent } }).hangUp();
      await stage.hears('connect', index + 1);
    }
  }),

  async 'resubscribe: false'(stage) {
    const client = await stage.connected({ resubscribe: false });
    for (const qos of [1, 0]) await stage.call(client, 'subscribe', 'a', { qos });
    stage.hangUp();
    await stage.hears('connect');
  },

  ...onBothVersions('messages at each QoS', async (stage, version) => {
    await stage.connected(version);
    const properties = {
      payloadFormatIndicator: true,
      messageExpiryInterval: 60,
      contentType: 'text/plain',
      responseTopic: 'replies',
      correlationData: Buffer.from('7'),
      subscriptionIdentifier: [1, 2],
      userProperties: { one: '1', two: ['1', '2', '3'] },
    };
    stage.send(publish('a', { payload: '' }), publish('b', { messageId: 1, dup: true, retain: true, properties }));
    stage.send(publish('c', { messageId: 2, qos: 2 }));
    await stage.reads('pubcomp');
  }),

  async 'a copy for each of two overlapping filters, with its own identifier'(stage) {
    const client = await stage.connected(V5);
    await stage.call(client, 'subscribe', 'a', { qos: 1, ...named(1) });
    await stage.call(client, 'subscribe', '+', { qos: 1, ...named(2) });
    stage.send(
      ...[1, 2, 1, 2].map((identifier, index) => publish('a', { ...named(identifier), messageId: index + 1 })),
    );
    await stage.reads('puback', 4);
  },

  ...onBothVersions('a backlog with no subscribe() call', async (stage, version) => {
    stage.connack = { sessionPresent: true };
    alongWith(stage, 'connect', {
      after: [1, 2, 3].map((messageId) => publish(`t${messageId}`, { messageId, ...named(9) })),
    });
    stage.open({ ...version, ...KEPT });
    await stage.reads('puback', 3);
  }),

  async 'messages keep their order across filters, one of which awaits its SUBACK'(stage) {
    const client = await stage.connected({ ...V5, ...KEPT });
    await stage.call(client, 'subscribe', 'a');
    stage.answers.subscribe = () => stage.send(publish('b', named(9)), publish('a'), publish('b'), publish('c'));
    client.subscribe('b');
    await stage.hears('message', 4);
  },

  async 'what comes before the UNSUBACK is delivered before the callback, and what comes after it too'(stage) {
    const client = await stage.connected(V5);
    await stage.call(client, 'subscribe', 'a');
    alongWith(stage, 'unsubscribe', { before: Array(30).fill(publish('a')) });
    await stage.call(client, 'unsubscribe', 'a');
    stage.send(publish('a', { messageId: 1 }));
    await stage.reads('puback');
  },

  async 'subscribe(), publish() and unsubscribe() in one tick'(stage) {
    const client = await stage.connected();
    alongWith(stage, 'subscribe', { after: [publish('a', { retain: true })] });
    client.subscribe('a').publish('a', 'x').unsubscribe('a').subscribe('a');
    await stage.hears('message', 2);
  },

  async 'handleMessage holds back the acknowledgement and the next message'(stage) {
    const client = await stage.connected();
    client.handleMessage = async ({ topic }, callback) => {
      await sleep(60);
      stage.note('done', topic, stage.wire.length);
      callback();
    };
    stage.send(publish('a', { messageId: 1 }), publish('b'));
    await stage.hears('done', 2);
  },

  async 'handleMessage of a program with no listener'(stage) {
    const client = stage.watch(await stage.mqtt.connectAsync(stage.url, stage.options()), []);
    client.handleMessage = (packet, callback) => callback(stage.note('handled', packet));
    stage.send(publish('a', { messageId: 1 }));
    await stage.reads('puback');
  },

  async 'an async listener holds back nothing'(stage) {
    (await stage.connected()).on('message', () => new Promise(() => {}));
    stage.send(publish('a', { messageId: 1 }), publish('b', { messageId: 2 }));
    await stage.reads('puback', 2);
  },
};
