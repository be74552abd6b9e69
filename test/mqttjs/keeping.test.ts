/** What must not be lost, where MQTT.js has nothing to compare with. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import mqtt from '../../src/mqttjs/index.js';
import { levelStore } from '../../src/store/index.js';
import { ignore, KEPT, publish, Stage, V5 } from './stage.js';

const QUICK_MOVES = { holdfast: { reconnect: { suspectAfterMs: 200 } } };
const payloads = (stage) => stage.wire.flatMap((line) => /^publish.*payload:<(.*?)>/.exec(line)?.[1] ?? []);
const story = (name, scene) => test.concurrent(name, () => Stage.play(mqtt, scene));

story('a queue keeps its order and its callbacks through a change of client id', async (stage) => {
  const client = await stage.connected();
  const first = client.holdfast;
  stage.answers.publish = () => Object.assign(stage, { answers: { publish: ignore } }).hangUp();
  const calls = [client.publishAsync('a', '1', { qos: 1 })];
  client.once('close', () => calls.push(client.publishAsync('a', '2'), client.subscribeAsync('a')));
  client.once('reconnect', () => {
    Object.assign(stage, { answers: {} }).clear();
    client.options.clientId = 'other';
    queueMicrotask(() => calls.push(client.publishAsync('a', '3', { qos: 2 })));
  });
  await stage.reads('pubrel');
  await Promise.all(calls);
  expect([payloads(stage), calls.length, client.holdfast === first]).toEqual([['1', '2', '3'], 4, false]);
  expect(stage.heard).toEqual([expect.stringMatching(/^connect/)]);
});

story('end() during a change of client id still delivers the queue', async (stage) => {
  const client = await stage.connected();
  client.once('close', () => client.publish('a', '1', { qos: 1 }));
  client.once('reconnect', () => {
    client.options.clientId = 'other';
    queueMicrotask(() => client.end());
  });
  stage.hangUp();
  await stage.hears('end');
  expect([payloads(stage), client.holdfast.state]).toEqual([['1'], 'closed']);
});

story('options that have become wrong end the client, and its calls, with errors', async (stage) => {
  const client = await stage.connected();
  client.once('close', () => (client.publish('a', '1', stage.callback('publish')).options.keepalive = -1));
  stage.hangUp();
  await stage.hears('end');
  expect(stage.heard.filter((line) => line.includes('error('))).toEqual([
    expect.stringMatching(/^error.*keepAliveSeconds/),
    expect.stringMatching(/^publish: error\(closed/),
  ]);
});

story('a move from a silent link sends the will that a listener has renewed', async (stage) => {
  const client = await stage.connected({ ...QUICK_MOVES, will: { topic: 'death', payload: '1' } });
  client.on('close', () => (client.options.will.payload = '2'));
  stage.silence();
  await client.publishAsync('a', 'x', { qos: 1 });
  expect(stage.wire.filter((line) => line.startsWith('connect'))).toEqual([expect.stringContaining('payload:<2>')]);
});

story('a move that is refused for a password which was renewed too late is not the end', async (stage) => {
  const client = await stage.connected({ ...QUICK_MOVES, username: 'user', password: 'old', reconnectPeriod: 200 });
  client.on('offline', () => setTimeout(() => (client.options.password = 'new'), 100));
  stage.answers.connect = ({ password }) => stage.send({ cmd: 'connack', returnCode: `${password}` === 'new' ? 0 : 4 });
  stage.silence();
  await client.publishAsync('a', 'x', { qos: 1 });
  expect(stage.heard).toContainEqual(expect.stringContaining('Bad username or password'));
});

story('with a reconnectPeriod of 0, a silent link is kept', async (stage) => {
  const client = await stage.connected({ ...QUICK_MOVES, reconnectPeriod: 0 });
  stage.silence();
  client.publish('a', 'x', { qos: 1 }, ignore);
  await sleep(800);
  expect([stage.heard, stage.wire]).toEqual([[], []]);
});

story('filters are restored after a CONNACK that never came, which may have begun a new session', async (stage) => {
  const client = await stage.connected(KEPT);
  await client.subscribeAsync('a');
  stage.answers.connect = () => Object.assign(stage, { answers: {}, connack: { sessionPresent: true } }).hangUp();
  stage.hangUp();
  await stage.reads('subscribe', 2);
});

story('filters are restored after a reconnect() that has cut a handshake short', async (stage) => {
  const client = await stage.connected(KEPT);
  await client.subscribeAsync('a');
  stage.answers.connect = () => {
    Object.assign(stage, { answers: {}, connack: { sessionPresent: true } });
    client.reconnect();
  };
  stage.hangUp();
  await stage.reads('subscribe', 2);
});

story('a filter that the broker will not restore is an error, and can be subscribed again', async (stage) => {
  const client = await stage.connected();
  await client.subscribeAsync('a');
  stage.answers.subscribe = ({ messageId }) => stage.send({ cmd: 'suback', messageId, granted: [0x80] });
  stage.hangUp();
  await stage.hears('error');
  stage.answers = {};
  expect(await client.subscribeAsync('a')).toEqual([{ topic: 'a', qos: 0 }]);
  expect(stage.logs).toContain('"a" is not subscribed: Subscribe error: Unspecified error');
});

story('a filter that end() has cut off is subscribed after reconnect()', async (stage) => {
  const client = await stage.connected();
  stage.answers.subscribe = ignore;
  client.subscribe('a');
  await stage.reads('subscribe');
  await client.endAsync(true);
  client.reconnect();
  await stage.reads('subscribe', 2);
});

story('a restore that end() has cut off is made again, though the session is then present', async (stage) => {
  const client = await stage.connected(KEPT);
  await client.subscribeAsync('a');
  stage.answers.subscribe = ignore;
  stage.hangUp();
  await stage.reads('subscribe', 2);
  await client.endAsync(true);
  Object.assign(stage, { answers: {}, connack: { sessionPresent: true } });
  client.reconnect();
  await stage.reads('subscribe', 3);
});

story('a filter that end() has cut off can be subscribed again, and is sent once', async (stage) => {
  const client = stage.open({ manualConnect: true }).subscribe('a');
  await client.endAsync();
  expect(await client.connect().subscribeAsync('a')).toEqual([{ topic: 'a', qos: 0 }]);
  await client.publishAsync('b', 'x', { qos: 1 });
  expect(stage.wire.filter((line) => line.startsWith('subscribe'))).toHaveLength(1);
});

story('a session that begins while end() delivers the queue gets its filters after reconnect()', async (stage) => {
  const client = await stage.connected(KEPT);
  await client.subscribeAsync('a');
  client.once('close', () => client.publish('b', 'x', { qos: 1 }).end());
  stage.hangUp();
  await stage.hears('end');
  stage.connack = { sessionPresent: true };
  client.reconnect();
  await stage.reads('subscribe', 2);
});

story('a client that has stopped warns once of its queue, and end() fails that at once', async (stage) => {
  stage.connack = { returnCode: 5 };
  const client = stage.open().publish('a', '1');
  await stage.hears('close');
  const startedAt = performance.now();
  await client.publish('a', '2').endAsync();
  expect(performance.now() - startedAt).toBeLessThan(4_000);
  expect(stage.logs.filter((line) => line.includes('before reconnect()'))).toHaveLength(1);
  expect(stage.heard.filter((line) => line.includes('error(closed'))).toHaveLength(1);
});

story('end() of a client that never connected fails its calls', async (stage) => {
  const client = stage.open({ manualConnect: true });
  const publishing = client.publishAsync('a', 'x');
  await client.endAsync();
  await expect(publishing).rejects.toMatchObject({ code: 'closed' });
});

story('end() in a listener acknowledges its message, and waits for handleMessage', async (stage) => {
  const client = await stage.connected(KEPT);
  client.once('message', () => client.end()).handleMessage = (_, callback) => setTimeout(callback, 50);
  stage.send(publish('a', { messageId: 1 }), publish('b', { messageId: 2 }));
  await stage.reads('disconnect');
  expect(stage.wire).toEqual(['puback{id}', 'puback{id}', 'disconnect{}']);
});

story('end() acknowledges nothing that no listener has had', async (stage) => {
  const client = stage.watch(await mqtt.connectAsync(stage.url, stage.options(KEPT)), []);
  stage.send(publish('a', { messageId: 1 }));
  await sleep(100);
  await client.endAsync();
  await stage.reads('disconnect');
  expect(stage.wire.slice(1)).toEqual(['disconnect{}']);
});

story('end() leaves a backlog with the broker once the last listener has gone', async (stage) => {
  const client = stage.watch(await mqtt.connectAsync(stage.url, stage.options(KEPT)), ['end']);
  client.once('message', () => client.end());
  stage.send(publish('a', { messageId: 1 }), publish('b'), publish('c', { messageId: 2 }));
  await stage.hears('end');
  expect([stage.wire.slice(1), stage.logs]).toEqual([['puback{id}', 'disconnect{}'], []]);
});

story('with ackAfterListeners, off() and end() acknowledge only what a listener has had', async (stage) => {
  const options = stage.options({ ...KEPT, holdfast: { ackAfterListeners: true } });
  const client = stage.watch(await mqtt.connectAsync(stage.url, options), []);
  client.on('message', () => sleep(50));
  stage.send(...[1, 2, 3].map((messageId) => publish('a', { messageId })));
  await once(client, 'message');
  await client.removeAllListeners('message').endAsync();
  expect(stage.wire.slice(1)).toEqual(['puback{id}', 'disconnect{}']);
});

story('a program whose last listener has gone is warned once that QoS 1 messages are discarded', async (stage) => {
  const client = stage.watch(await mqtt.connectAsync(stage.url, stage.options(KEPT)), []);
  client.once('message', ignore);
  stage.send(...['a', 'b', 'c'].map((topic, index) => publish(topic, { messageId: index + 1 })));
  await stage.reads('puback', 3);
  expect(stage.logs).toEqual([expect.stringMatching(/"b".*nothing listens to 'message'/)]);
});

story('a handleMessage that never calls back is an error, and later messages come', async (stage) => {
  const client = await stage.connected({ keepalive: 1 });
  client.handleMessage = ({ topic }, callback) => topic === 'good' && callback();
  stage.send(publish('bad'), publish('good'));
  await stage.hears('message', 2);
  expect(stage.logs).toEqual([expect.stringMatching(/"bad".*handleMessage has not called back/)]);
});

story('in a kept session that message comes again, and a late callback still counts', async (stage) => {
  const client = await stage.connected({ ...KEPT, keepalive: 1 });
  const callbacks = [];
  client.handleMessage = (_, callback) => callbacks.push(callback);
  stage.send(publish('a', { messageId: 1 }));
  await stage.hears('message', 2);
  expect(stage.wire).not.toContain('puback{id}');
  callbacks[0]();
  await stage.reads('puback');
  expect(callbacks).toHaveLength(2);
});

story('a program that never listens is warned, and holds up nothing', async (stage) => {
  stage.watch(await mqtt.connectAsync(stage.url, stage.options()), []);
  stage.send(publish('a', { messageId: 1 }));
  await stage.reads('puback');
  expect(stage.logs).toEqual([expect.stringContaining("nothing listens to 'message'")]);
});

story('ackAfterListeners waits for every listener, and hands over again what one rejects', async (stage) => {
  const client = await stage.connected({ holdfast: { ackAfterListeners: true } });
  const steps = [];
  client.once('message', () => Promise.reject(new Error('the database is down')));
  client.on('message', async (topic) => {
    await client.publishAsync('copy', topic, { qos: 1 });
    steps.push([topic, stage.wire.filter((line) => line.startsWith('puback')).length]);
  });
  stage.send(publish('a', { messageId: 1 }), publish('b', { messageId: 2 }));
  await stage.reads('puback', 2);
  expect(steps.map(String)).toEqual(['a,0', 'a,0', 'b,1']);
  expect(stage.logs).toEqual([expect.stringContaining('the database is down')]);
});

story('a store keeps what end() cannot deliver, for reconnect() or the next process', async (stage) => {
  const store = levelStore(new MemoryLevel());
  stage.answers.publish = ignore;
  const client = await stage.connected({ ...KEPT, holdfast: { store } });
  const publishing = client.publishAsync('a', 'kept', { qos: 1, cbStorePut: () => stage.note('too early') });
  await stage.reads('publish');
  await client.endAsync(true);
  await expect(publishing).rejects.toMatchObject({ code: 'closed', delivery: 'stored' });
  client.reconnect();
  await stage.reads('publish', 2);
  expect([payloads(stage), stage.heard.includes('too early')]).toEqual([['kept', 'kept'], false]);
});

story('an alias that names no topic fails the publish', async (stage) => {
  const client = await stage.connected(V5);
  await expect(client.publishAsync('', 'x', { properties: { topicAlias: 2 } })).rejects.toThrow('topicAlias 2');
});

story('closing the client underneath ends this one', async (stage) => {
  const client = await stage.connected();
  await Promise.all([once(client, 'end'), client.holdfast.close()]);
  expect(stage.heard).toEqual(['close [disconnecting]', 'end [disconnecting,disconnected]']);
});
