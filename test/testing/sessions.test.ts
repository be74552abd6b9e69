import { describe, expect, jest, test } from '@jest/globals';
import { lasting, numbered, stopTheClock, subscribed, testBroker, texts, will } from './harness.js';

const DAY_MS = 86_400_000;

test('keeps subscriptions, and QoS 1 and 2 messages, for a client that is away', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  expect(reader.connack.sessionPresent).toBe(false);
  await reader.disconnect();
  for (const qos of [2, 0, 1]) await writer.publish('t', `qos ${qos}`, { qos });
  const back = await broker.join(lasting('r'));
  expect(back.connack.sessionPresent).toBe(true);
  expect(await back.drain()).toMatchObject([2, 1].map((qos) => ({ qos, dup: false })));
});

test('resends in order, with the same identifiers, inside the smaller window of the new connection', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r', { receiveMaximum: 5 }) });
  await writer.publish('t', numbered(7));
  const sent = await reader.drain();
  await reader.vanish();

  const cutInReplay = await broker.join(lasting('r', { receiveMaximum: 2 }));
  expect(await cutInReplay.drain()).toEqual(sent.slice(0, 2).map((packet) => ({ ...packet, dup: true })));
  cutInReplay.ack('puback', sent[0]);
  await cutInReplay.vanish();

  const back = await broker.join(lasting('r', { receiveMaximum: 1 }));
  const rest = [];
  for (let window = await back.drain(); window.length > 0; window = await back.drain()) {
    expect(window).toHaveLength(1);
    rest.push(window[0]);
    back.ack('puback', window[0]);
  }
  expect(rest.slice(0, 4)).toEqual(sent.slice(1).map((packet) => ({ ...packet, dup: true })));
  expect(rest.slice(4)).toMatchObject(['5', '6'].map((text) => ({ payload: Buffer.from(text), dup: false })));
});

test('an acknowledgement that comes before its resend spares the resend, and opens no extra place', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  await writer.publish('t', numbered(3));
  const sent = await reader.vanish();
  const back = await broker.join(lasting('r', { receiveMaximum: 1 }));
  back.ack('puback', sent[1]);
  expect(texts(await back.drain())).toEqual(['0']);
  back.ack('puback', sent[0]);
  expect(texts(await back.drain())).toEqual(['2']);
});

test('resumes QoS 2 with PUBREL for what was received, in that order, and counts those in the window', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  await writer.publish('t', numbered(3), { qos: 2 });
  const sent = await reader.drain();
  const received = [sent[1], sent[0]];
  for (const packet of received) reader.ack('pubrec', packet);
  await reader.vanish();
  const back = await broker.join(lasting('r', { receiveMaximum: 1 }));
  expect(await back.drain()).toMatchObject(received.map(({ packetId }) => ({ type: 'pubrel', packetId })));
  for (const packet of received) back.ack('pubcomp', packet);
  expect(await back.drain()).toEqual([{ ...sent[2], dup: true }]);
});

test('does not pass on a QoS 2 message again when its publisher resends it on a new connection', async () => {
  const { broker, reader } = await subscribed('t');
  for (const dup of [false, true]) {
    const writer = await broker.join(lasting('w'));
    expect(await writer.publish('t', 'once', { qos: 2, dup, packetId: 5 })).toMatchObject([{ reasonCode: 0 }]);
    await writer.vanish();
  }
  expect(texts(await reader.drain())).toEqual(['once']);
});

test('topic aliases end with their connection, in both directions', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r', { topicAliasMaximum: 5 }) });
  await writer.publish('t', numbered(2));
  await reader.publish('own', 'x', { properties: { topicAlias: 1 } });
  await reader.vanish();
  const back = await broker.join(lasting('r'));
  expect((await back.drain()).map(({ topic, properties }) => [topic, properties])).toEqual(Array(2).fill(['t', {}]));
  back.send(back.message('', 'x', { properties: { topicAlias: 1 } }));
  expect(await back.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x82 }]);
});

test('a second connection with the same id takes the session over', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  const second = await broker.join(lasting('r'));
  expect(await reader.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x8e }]);
  await writer.publish('t', 'x');
  expect(texts(await second.drain())).toEqual(['x']);
});

test('a clean start discards the session, and logs the messages that it held', async () => {
  const { broker, writer } = await subscribed('t', { reader: lasting('r', { receiveMaximum: 1 }) });
  await writer.publish('t', numbered(3));
  const fresh = await broker.join({ clientId: 'r', cleanStart: true });
  await writer.publish('t', 'x');
  expect([fresh.connack.sessionPresent, await fresh.drain()]).toEqual([false, []]);
  expect(broker.dropped('clean start')).toBe(3);
});

test.each([
  ['with no interval ends at once', undefined, undefined, 0, false],
  ['lasts to the end of its interval', 60, undefined, 59_999, true],
  ['ends after its interval', 60, undefined, 60_000, false],
  ['is ended by DISCONNECT', 60, 0, 0, false],
  ['is lengthened by DISCONNECT', 60, 120, 119_999, true],
  ['outlasts the longest timer', 100 * 86_400, undefined, 99 * DAY_MS, true],
  ['ends after a hundred days', 100 * 86_400, undefined, 100 * DAY_MS, false],
  ['that never expires outlasts its number of seconds', 0xffff_ffff, undefined, 60_000 * DAY_MS, true],
])('a session %s', async (_, atConnect, atDisconnect, awayMs, sessionPresent) => {
  stopTheClock();
  const broker = await testBroker();
  const client = await broker.join(lasting('c', { sessionExpiryInterval: atConnect }));
  await client.disconnect(0, { sessionExpiryInterval: atDisconnect });
  jest.advanceTimersByTime(awayMs);
  expect(await broker.answerTo(lasting('c'))).toMatchObject({ sessionPresent });
});

test('a resumed session no longer expires', async () => {
  stopTheClock();
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  await reader.vanish();
  const back = await broker.join(lasting('r'));
  jest.advanceTimersByTime(DAY_MS);
  await writer.publish('t', 'x');
  expect(await back.drain()).toHaveLength(1);
});

describe('a will', () => {
  const delayed = (seconds, session) => ({
    ...lasting('c', session),
    will: will('t', { properties: { willDelayInterval: seconds } }),
  });

  test.each([
    ['the link is lost', 1, (client) => client.vanish()],
    ['DISCONNECT asks for it', 1, (client) => client.disconnect(0x04)],
    ['the client breaks the protocol', 1, (client) => client.disconnect(0, { sessionExpiryInterval: 1 })],
    ['the session is taken over', 1, (_, broker) => broker.join({ clientId: 'c' })],
    ['the keep-alive runs out', 1, () => jest.advanceTimersByTime(15_000)],
    ['the client disconnects normally', 0, (client) => client.disconnect()],
  ])('when %s, is published %i times', async (_, count, leave) => {
    stopTheClock();
    const { broker, reader } = await subscribed('t');
    await leave(await broker.join({ clientId: 'c', keepAlive: 10, will: will('t') }), broker);
    expect(await reader.drain()).toHaveLength(count);
  });

  test('keeps its QoS, its retain flag and its properties', async () => {
    const broker = await testBroker();
    const properties = { contentType: 'text/plain', userProperties: [['a', 'b']] };
    const last = will('t', { qos: 2, retain: true, properties: { ...properties, willDelayInterval: 0 } });
    await (await broker.join({ will: last })).vanish();
    const reader = await broker.join();
    await reader.subscribe('t');
    expect(await reader.drain()).toEqual([expect.objectContaining({ ...last, properties })]);
  });

  test.each([
    ['its delay', delayed(30)],
    ['the end of its session, if that comes first', delayed(600, { sessionExpiryInterval: 30 })],
  ])('waits for %s, and goes out once', async (_, fields) => {
    stopTheClock();
    const { broker, reader } = await subscribed('t');
    await (await broker.join(fields)).vanish();
    for (const [ms, count] of [
      [29_999, 0],
      [1, 1],
      [DAY_MS, 0],
    ]) {
      jest.advanceTimersByTime(ms);
      expect(await reader.drain()).toHaveLength(count);
    }
  });

  test.each([
    ['is called off when the session is resumed in time', false, 0],
    ['goes out when a clean start ends the session', true, 1],
  ])('that is waiting %s', async (_, cleanStart, count) => {
    stopTheClock();
    const { broker, reader } = await subscribed('t');
    await (await broker.join(delayed(30))).vanish();
    const back = await broker.join({ clientId: 'c', cleanStart });
    expect(await reader.drain()).toHaveLength(count);
    jest.advanceTimersByTime(DAY_MS);
    await back.vanish();
    expect(await reader.drain()).toEqual([]);
  });
});
