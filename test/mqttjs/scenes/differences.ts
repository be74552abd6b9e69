/** The differences that are intended. Each names its row in the manual's table, and has what is heard and read with each library. */
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, KEPT, publish, V5 } from '../stage.js';

const QOS_1 = { qos: 1 };

/** Notes only a call's outcome. */
const outcome = (stage, name) => (error) => stage.note(name, error ? (error.code ?? error.message) : 'ok');

/** A connected client whose events are not on the record, but for these. */
async function quiet(stage, options, ...events) {
  const client = stage.watch(await stage.mqtt.connectAsync(stage.url, stage.options(options)), events);
  stage.clear();
  return client;
}

export default [
  {
    row: 'A link goes silent',
    async scene(stage) {
      const client = await quiet(
        stage,
        { holdfast: { reconnect: { suspectAfterMs: 300 } } },
        'offline',
        'close',
        'reconnect',
      );
      stage.silence();
      client.publish('a', 'x', QOS_1, outcome(stage, 'publish'));
      await sleep(1_000);
      stage.wire.length = 0;
    },
    theirs: [],
    ours: ['offline []', 'close [reconnecting]', 'reconnect [reconnecting]', 'publish ok'],
  },
  {
    row: 'A server does not answer',
    async scene(stage) {
      const servers = [stage.port, await stage.listen()].map((port) => ({ host: '127.0.0.1', port }));
      stage.answers.connect = () => (stage.answers = { disconnect: ignore });
      const options = stage.options({ ...KEPT, servers, holdfast: { reconnect: { suspectAfterMs: 300 } } });
      stage.watch(stage.mqtt.connect(options), []).on('connect', () => stage.note('connected'));
      await sleep(800);
      stage.wire.length = 0;
    },
    theirs: [],
    ours: ['connected'],
  },
  {
    row: 'A connection finds a queue',
    async scene(stage) {
      const client = stage
        .watch(stage.mqtt.connect(stage.url, stage.options()), [])
        .on('connect', () => stage.note('connect'));
      client.publish('first', '').publish('second', '', QOS_1, outcome(stage, 'second')).subscribe('a');
      await stage.reads('subscribe');
      stage.wire = stage.wire.map((line) => /topic:(\w+)/.exec(line)?.[1]).filter(Boolean);
    },
    theirs: ['second ok', 'connect', 'second', 'first', 'a'],
    ours: ['connect', 'second ok', 'a', 'first', 'second'],
  },
  {
    row: 'Unanswered messages on 3.1.1',
    async scene(stage) {
      stage.answers.publish = ignore;
      for (const [options, qos] of [
        [{}, 1],
        [{}, 2],
        [KEPT, 2],
      ]) {
        const client = await quiet(stage, options);
        for (let count = 0; count < 1_100; count++) client.publish('a', '', { qos }, ignore);
        await stage.reads('publish');
        for (let seen = 0; seen < stage.wire.length; await sleep(200)) seen = stage.wire.length;
        (stage.counts ??= []).push(stage.wire.splice(0).length);
      }
      stage.note('in flight', stage.counts);
    },
    theirs: ['in flight [1100 1100 1100]'],
    ours: ['in flight [1000 20 1]'],
  },
  {
    row: 'The queue',
    async scene(stage) {
      const client = await quiet(stage, { ...V5, reconnectPeriod: 1_300 });
      client.once('close', () =>
        client.publish('a', 'x', { qos: 1, properties: { messageExpiryInterval: 1 } }, outcome(stage, 'publish')),
      );
      stage.hangUp();
      await stage.reads('connect');
      await stage.hears('publish');
      stage.wire.length = 0;
    },
    theirs: ['publish ok'],
    ours: ['publish expired'],
  },
  {
    row: 'A message that MQTT forbids',
    async scene(stage) {
      (await quiet(stage)).publish('a/+', 'x', outcome(stage, 'publish'));
    },
    theirs: ['publish ok', 'publish{payload:<x> qos:0 topic:a/+}'],
    ours: ['publish invalid-argument'],
  },
  {
    row: 'A call with no callback fails',
    async scene(stage) {
      (await quiet(stage, V5, 'error')).subscribe('denied').publish('denied', 'x', QOS_1);
      await stage.reads('publish');
      stage.wire.length = 0;
      await sleep(100);
      stage.heard.sort();
      stage.note('logged', stage.logs.length);
    },
    theirs: ['logged 0'],
    ours: [
      'error [connected] error(135 Publish error: Not authorized)',
      'error [connected] error(Subscribe error: Not authorized suback{granted:[135] id})',
      'logged 2',
    ],
  },
  {
    row: 'An outage meets `subscribe()` or `unsubscribe()`',
    async scene(stage) {
      const client = await quiet(stage);
      stage.answers = { subscribe: ignore, unsubscribe: () => Object.assign(stage, { answers: {} }).hangUp() };
      client.subscribe('a', outcome(stage, 'subscribe')).unsubscribe('b', outcome(stage, 'unsubscribe'));
      await stage.reads('subscribe', 2);
      await stage.hears('subscribe');
      stage.wire.length = 0;
    },
    theirs: ['unsubscribe Connection closed', 'subscribe Connection closed'],
    ours: ['unsubscribe ok', 'subscribe ok'],
  },
  {
    row: 'Messages come before the first listener',
    async scene(stage) {
      const client = await quiet(stage, KEPT);
      stage.send(publish('backlog', { messageId: 1 }), publish('live'));
      await sleep(200);
      stage.note('acknowledged', stage.wire.length);
      client.on('message', (topic) => stage.note(topic));
    },
    theirs: ['acknowledged 1', 'puback{id}'],
    ours: ['acknowledged 0', 'backlog', 'live', 'puback{id}'],
  },
  {
    row: 'A retained message comes with its SUBACK',
    async scene(stage) {
      const client = (await quiet(stage)).on('message', () => stage.note('message'));
      stage.answers.subscribe = (packet) => stage.send(stage.usualAnswer(packet), publish('a', { retain: true }));
      client.subscribe('a', outcome(stage, 'subscribe'));
      await stage.hears('subscribe');
      stage.wire.length = 0;
    },
    theirs: ['message', 'subscribe ok'],
    ours: ['subscribe ok', 'message'],
  },
  {
    row: 'A QoS 2 message comes',
    async scene(stage) {
      (await quiet(stage)).on('message', () => stage.note('message'));
      stage.answers.pubrec = ignore;
      stage.send(publish('a', { qos: 2, messageId: 1 }));
    },
    theirs: ['pubrec{id}'],
    ours: ['message', 'pubrec{id}'],
  },
  {
    row: '`handleMessage` gets an error',
    async scene(stage) {
      let failures = 1;
      (await quiet(stage, KEPT)).handleMessage = ({ topic }, callback) => {
        stage.note(topic);
        callback(failures-- > 0 ? new Error('the database is down') : undefined);
      };
      stage.send(publish('first', { messageId: 1 }), publish('second', { messageId: 2 }));
      await stage.hears('second');
    },
    theirs: ['first', 'second', 'puback{id}'],
    ours: ['first', 'first', 'second', 'puback{id}', 'puback{id}'],
  },
  {
    row: '`handleMessage` gets an error',
    async scene(stage) {
      (await quiet(stage, {}, 'error')).handleMessage = (_, callback) => callback(new Error('bad JSON'));
      stage.send(publish('a', { messageId: 1 }));
    },
    theirs: [],
    ours: ['error [connected] error(bad JSON)', 'puback{id}'],
  },
  {
    row: 'A received message has expired',
    async scene(stage) {
      const client = (await quiet(stage, V5)).on('error', outcome(stage, 'error'));
      client.handleMessage = ({ topic }, callback) =>
        setTimeout(callback, stage.note(topic) ?? (topic === 'slow' ? 2_200 : 0));
      stage.send(publish('slow'), publish('stale', { properties: { messageExpiryInterval: 1 } }), publish('last'));
      await stage.hears('last');
    },
    theirs: ['slow', 'stale', 'last'],
    ours: ['slow', 'error expired', 'last'],
  },
  {
    row: '`end()` without a connection',
    async scene(stage) {
      const client = stage.watch(stage.mqtt.connect(stage.url, stage.options()), []);
      client.publish('a', 'x', outcome(stage, 'publish')).end(outcome(stage, 'end'));
      await stage.reads('connect');
      stage.wire.shift();
    },
    theirs: ['end ok'],
    ours: ['publish ok', 'end ok', 'publish{payload:<x> qos:0 topic:a}', 'disconnect{}'],
  },
  {
    row: '`end()` without a connection',
    async scene(stage) {
      stage.goDown();
      const client = stage.watch(stage.mqtt.connect(stage.url, stage.options({ reconnectPeriod: 1_000 })), []);
      client.publish('a', 'x', QOS_1, outcome(stage, 'publish')).end(outcome(stage, 'end'));
      await sleep(4_500);
      stage.note('after 4.5 s');
    },
    theirs: ['after 4.5 s'],
    ours: ['after 4.5 s', 'publish closed', 'end ok'],
  },
  {
    row: '`end(true)`',
    async scene(stage) {
      const client = await quiet(stage, {}, 'close');
      stage.answers.publish = () => client.end(true, outcome(stage, 'forced'));
      client.publish('a', 'x', QOS_1, outcome(stage, 'publish')).end(outcome(stage, 'end'));
      await stage.hears('forced');
    },
    theirs: ['forced ok', 'publish{id payload:<x> qos:1 topic:a}'],
    ours: ['publish closed', 'close [disconnecting]', 'end ok', 'forced ok', 'publish{id payload:<x> qos:1 topic:a}'],
  },
  {
    row: '`reconnect()`',
    async scene(stage) {
      const client = await quiet(stage, { reconnectPeriod: 0 });
      client.once('close', () =>
        setTimeout(() => client.publish('a', 'x', QOS_1, outcome(stage, 'publish')).reconnect()),
      );
      stage.hangUp();
      await stage.reads('connect');
      stage.wire.shift();
    },
    theirs: [],
    ours: ['publish ok', 'publish{id payload:<x> qos:1 topic:a}'],
  },
  {
    row: '`reconnect()`',
    async scene(stage) {
      (await quiet(stage, {}, 'reconnect', 'close', 'end')).reconnect();
      await stage.reads('connect');
      stage.wire.pop();
    },
    theirs: ['reconnect [connected]', 'close [disconnecting]', 'end [disconnecting,disconnected]', 'disconnect{}'],
    ours: ['reconnect [connected]', 'close []', 'disconnect{}'],
  },
  {
    row: '`connectAsync()`',
    async scene(stage) {
      stage.answers.connect = () => stage.hangUp();
      stage.mqtt.connectAsync(stage.url, stage.options({ reconnectPeriod: 0 })).catch(outcome(stage, 'rejected'));
      await stage.reads('connect');
      stage.wire.pop();
    },
    theirs: [],
    ours: ["rejected Couldn't connect to server"],
  },
  {
    row: '`clean: true` with a `sessionExpiryInterval`',
    async scene(stage) {
      await quiet(stage, { ...V5, properties: { sessionExpiryInterval: 60 } });
      stage.hangUp();
      await stage.reads('connect');
      stage.note('clean', stage.wire.pop().includes('clean:true'));
    },
    theirs: ['clean true'],
    ours: ['clean false'],
  },
  {
    row: 'Topic aliases',
    async scene(stage) {
      stage.connack = { properties: { topicAliasMaximum: 3 } };
      const properties = { topicAlias: 1 };
      (await quiet(stage, V5)).publish('a', '1', { properties: { ...properties } }).publish('', '2', { properties });
    },
    theirs: [
      'publish{payload:<1> properties:{topicAlias:1} qos:0 topic:a}',
      'publish{payload:<2> properties:{topicAlias:1} qos:0 topic:}',
    ],
    ours: ['publish{payload:<1> qos:0 topic:a}', 'publish{payload:<2> qos:0 topic:a}'],
  },
  {
    row: 'On the wire',
    async scene(stage) {
      (await quiet(stage, V5))
        .unsubscribe('a', { properties: { userProperties: { a: 'b' } } })
        .publish('a', 'x', { qos: 1, dup: true });
    },
    theirs: [
      'unsubscribe{id properties:{userProperties:{a:b}} unsubscriptions:[a]}',
      'publish{dup:true id payload:<x> qos:1 topic:a}',
    ],
    ours: ['unsubscribe{id unsubscriptions:[a]}', 'publish{id payload:<x> qos:1 topic:a}'],
  },
  {
    row: 'Packets that a program sees',
    async scene(stage) {
      const client = await quiet(stage, { ...V5, reconnectPeriod: 0 }, 'disconnect');
      client
        .once('packetreceive', () => stage.note('packetreceive'))
        .on('message', (...values) => stage.note('id', values[2].messageId));
      stage.send(publish('a', { messageId: 77 }));
      await stage.reads('puback');
      stage.send({ cmd: 'disconnect', reasonCode: 0x9c, properties: { serverReference: 'other' } });
    },
    theirs: [
      'packetreceive',
      'id 77',
      'disconnect [connected] disconnect{properties:{serverReference:other} reasonCode:156}',
      'puback{id reasonCode:0}',
    ],
    ours: ['id 1', 'disconnect [connected] disconnect{reasonCode:156}', 'puback{id reasonCode:0}'],
  },
  {
    row: 'Errors of the network',
    async scene(stage) {
      stage.goDown();
      const { code, syscall, cause } = await stage.mqtt
        .connectAsync(stage.url, stage.options())
        .catch((error) => error);
      stage.note('error', { code, syscall, cause: cause?.code, logged: stage.logs.length });
    },
    theirs: ['error {code:ECONNREFUSED logged:0 syscall:connect}'],
    ours: ['error {cause:connect-failed code:ECONNREFUSED logged:1}'],
  },
  {
    row: '`stream`',
    async scene(stage) {
      stage.note('destroy', typeof (await quiet(stage)).stream.destroy);
    },
    theirs: ['destroy function'],
    ours: ['destroy undefined'],
  },
  ...[
    ['TLS that would not be used', { ca: 'an authority' }],
    ['TLS that would not be used', { protocol: 'https' }],
    ['Refused, by name', { customHandleAcks: ignore }],
  ].map(([row, options]) => ({
    row,
    async scene(stage) {
      await quiet(stage, options).then(outcome(stage, 'connect').bind(null, undefined), ({ name }) =>
        stage.note('connect', name),
      );
    },
    theirs: ['connect ok'],
    ours: ['connect MqttError'],
  })),
];
