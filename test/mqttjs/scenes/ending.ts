import { onBothVersions, publish, V5 } from '../stage.js';

export default {
  ...onBothVersions('end() with the fields of DISCONNECT', async (stage, version) => {
    const client = await stage.connected({ ...version, properties: { sessionExpiryInterval: 60 } });
    const properties = { sessionExpiryInterval: 0, reasonString: 'done', userProperties: { a: 'b' } };
    await stage.call(client, 'end', false, { reasonCode: 4, properties });
  }),

  async 'each form of end()'(stage) {
    for (const values of [[], [false], [{ reasonCode: 4 }], [undefined, undefined]]) {
      const client = stage.open(V5);
      await new Promise((resolve) => client.once('connect', resolve));
      await stage.call(client, 'end', ...values);
    }
  },

  async 'end() waits for answers, and delivers what comes meanwhile'(stage) {
    const client = await stage.connected();
    stage.answers.publish = (packet) => {
      stage.answers.puback = () => stage.send(stage.usualAnswer(packet));
      stage.send(publish('late', { messageId: 1 }));
    };
    client.publish('a', 'x', { qos: 1 }, stage.callback('publish'));
    stage.note('resolved', await client.endAsync());
  },

  async 'end() right after calls at QoS 0'(stage) {
    (await stage.connected()).subscribe('a').publish('a', '1').publish('a', '2').end();
    await stage.hears('end');
  },

  async 'end() in a listener still delivers the messages of that read'(stage) {
    const client = await stage.connected();
    client.once('message', () => client.end());
    stage.send(publish('a'), publish('b'), publish('c'));
    await stage.hears('end');
  },

  async 'end(true) sends no DISCONNECT, so the will is published'(stage) {
    await stage.call(await stage.connected({ will: { topic: 'state', payload: 'gone' } }), 'end', true);
  },

  async 'end() between two attempts'(stage) {
    const client = await stage.connected({ reconnectPeriod: 100 });
    client.on('close', () => setImmediate(() => client.end()));
    stage.hangUp();
    await stage.hears('end');
  },

  async 'calls after end()'(stage) {
    const client = await stage.connected();
    await client.endAsync();
    for (const method of ['subscribe', 'unsubscribe']) await stage.call(client[method]('a'), method, 'a');
    await stage.call(client.publish('a', 'x'), 'publish', 'a', 'x');
    await stage.call(client, 'end');
  },

  ...Object.fromEntries(
    ['reconnect', 'connect'].map((method) => [
      `${method}() after end() restores the filters`,
      async (stage) => {
        const client = await stage.connected();
        await stage.call(client, 'subscribe', 'a');
        await client.endAsync();
        client[method]();
        await stage.reads('subscribe', 2);
        stage.send(publish('a'));
        await stage.hears('message');
        await stage.call(client, 'publish', 'a', 'x', { qos: 1 });
      },
    ]),
  ),

  async 'reconnect() while end() is under way'(stage) {
    (await stage.connected()).end(stage.callback('end')).reconnect();
    await stage.hears('connect');
  },

  async manualConnect(stage) {
    const client = stage.open({ manualConnect: true }).publish('a', 'x').subscribe('a');
    await new Promise((resolve) => setTimeout(resolve, 100));
    stage.note('so far', stage.wire.length);
    client.connect();
    await stage.reads('subscribe');
    // Filters go ahead of a queue here.
    stage.wire.sort();
  },
};
