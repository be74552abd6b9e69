import { once } from 'node:events';
import { expect, jest, test } from '@jest/globals';
import { freePorts } from '../support/mosquitto.js';
import { connectPacket, lasting, RawClient, stopTheClock, subscribed, testBroker, texts, will } from './harness.js';

/** A round trip to another broker in this process: whatever a frozen one had sent would have come by then. */
async function aWhile() {
  await (await (await testBroker()).join()).drain();
}

test('dropConnections cuts every link without a word, keeps sessions and publishes wills', async () => {
  const { broker, reader } = await subscribed('t', { reader: lasting('r') });
  const silent = await broker.open();
  const withWill = await broker.join({ will: will('t') });
  broker.dropConnections();
  expect(await Promise.all([reader.rest(), withWill.rest(), silent.rest()])).toEqual([[], [], []]);
  expect(texts(await (await broker.join(lasting('r'))).drain())).toEqual(['gone']);
});

test('nothing moves while frozen, not even a hang-up, and all of it does after thaw', async () => {
  const { broker, reader, writer } = await subscribed('t');
  const leaving = await broker.join({ will: will('t') });
  const clients = [reader, writer, leaving];
  const bytesRead = () => clients.map(({ socket }) => socket.bytesRead);
  const before = bytesRead();
  broker.freeze();
  broker.freeze();
  writer.send(writer.message('t', 'held'));
  const left = leaving.vanish();
  await aWhile();
  expect([bytesRead(), leaving.socket.readableEnded]).toEqual([before, false]);

  broker.thaw();
  await left;
  expect(await writer.drain()).toMatchObject([{ type: 'puback' }]);
  expect(texts(await reader.drain()).sort()).toEqual(['gone', 'held']);
});

test('a freeze does not count against the keep-alive, which runs again after thaw', async () => {
  stopTheClock();
  const broker = await testBroker();
  const [active, silent] = [await broker.join({ keepAlive: 10 }), await broker.join({ keepAlive: 10 })];
  broker.freeze();
  jest.advanceTimersByTime(600_000);
  broker.thaw();
  jest.advanceTimersByTime(14_000);
  await active.drain();
  jest.advanceTimersByTime(1000);
  expect(await active.drain()).toEqual([]);
  expect(await silent.rest()).toMatchObject([{ reasonCode: 0x8d }]);
});

test('attempts that a client gave up during a freeze do not take the session from its latest', async () => {
  const broker = await testBroker();
  broker.freeze();
  const attempts = [];
  for (let count = 0; count < 4; count++) {
    attempts.at(-1)?.socket.destroy();
    attempts.push(await broker.open());
    attempts.at(-1).send(connectPacket(lasting('c')));
    await aWhile();
  }
  broker.thaw();
  expect(await attempts.at(-1).drain()).toMatchObject([{ type: 'connack', reasonCode: 0 }]);
  await aWhile();
  expect(await attempts.at(-1).drain()).toEqual([]);
});

test('refuse turns new clients away until accept, and leaves links and sessions alone', async () => {
  const broker = await testBroker();
  const client = await broker.join(lasting('c'));
  broker.refuse();
  expect(await broker.answerTo(lasting('c'))).toMatchObject({ reasonCode: 0x88 });
  broker.refuse(0x86);
  expect(await broker.answerTo()).toMatchObject({ reasonCode: 0x86 });
  expect(await client.drain()).toEqual([]);
  broker.accept();
  expect(await broker.answerTo(lasting('c'))).toMatchObject({ reasonCode: 0, sessionPresent: true });
  expect(() => broker.refuse(5)).toThrow('from 128 to 255, but is 5');
});

test('forgetSessions cuts links, and loses sessions, wills and retained messages, with a line in the log', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  await broker.join({ will: will('t', { retain: true }) });
  await writer.publish('t', 'x', { retain: true });
  broker.forgetSessions();
  expect(texts(await reader.rest())).toEqual(['x']);
  const back = await broker.join(lasting('r'));
  await back.subscribe('#');
  expect([back.connack.sessionPresent, await back.drain()]).toEqual([false, []]);
  expect(broker.dropped('forgot its sessions')).toBe(2);
});

test('close says goodbye, publishes no will, stops every timer and frees both ports', async () => {
  const [port, wsPort] = await freePorts(2);
  stopTheClock();
  const broker = await testBroker({ port, wsPort });
  await broker.join({ keepAlive: 10, will: will('t') });
  const reader = await broker.join(lasting('r'));
  await reader.subscribe('t');
  await (await broker.join({ ...lasting('w'), will: will('t', { properties: { willDelayInterval: 9 } }) })).vanish();
  await Promise.all([broker.close(), broker[Symbol.asyncDispose]()]);
  expect(await reader.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x8b }]);
  expect(jest.getTimerCount()).toBe(0);
  const again = await testBroker({ port, wsPort });
  expect([again.url, again.wsUrl]).toEqual([broker.url, broker.wsUrl]);
});

test('close ends a frozen broker, with links in every stage', async () => {
  const broker = await testBroker();
  const clients = [await RawClient.open(broker.wsUrl), await broker.open(), await broker.join()];
  broker.freeze();
  clients.push(await broker.open());
  await broker.close();
  broker.thaw();
  expect(await Promise.all(clients.map((client) => client.rest()))).toEqual([[], [], [], []]);
});

test('close does not wait for ever for a client that never hangs up, even with every timer faked', async () => {
  jest.useFakeTimers();
  const broker = await testBroker();
  const { socket } = await broker.join();
  socket.allowHalfOpen = true;
  await Promise.all([broker.close(), once(socket, 'end')]);
  expect(socket.writable).toBe(true);
});
