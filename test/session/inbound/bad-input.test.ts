import { describe, expect, test } from '@jest/globals';
import { encodePacket } from '../../../src/wire/packet-buffer.js';
import { advance, connected, settle, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, listening, loop, message, sent } from './support.js';

useVirtualTime();

const bytes = (hex) => Buffer.from(hex.replaceAll(' ', ''), 'hex');
const MALFORMED = 0x81;
const PROTOCOL_ERROR = 0x82;

describe('maxPacketBytes', () => {
  test('is announced, and a header past it gets DISCONNECT 0x95 before any of the body has come', async () => {
    const { broker, link } = await connected({ maxPacketBytes: 100 });
    expect(link.connect.properties.maximumPacketSize).toBe(100);
    await link.send(bytes('30 63'));
    expect(link.take()).toMatchObject([{ type: 'disconnect', reasonCode: 0x95 }]);
    expect(broker.warnings).toEqual([expect.stringContaining('maxPacketBytes')]);
  });

  test.each(['30', '90', 'e0'])(
    'holds by default against the largest header of type %s, byte by byte',
    async (type) => {
      const { link } = await connected();
      for (const byte of bytes(`${type} ff ff ff 7f`)) await link.send(Buffer.of(byte));
      expect(link.take()).toMatchObject([{ type: 'disconnect', reasonCode: 0x95 }]);
    },
  );

  test('lets a packet of just that size through', async () => {
    const { client, link } = await connected({ maxPacketBytes: 100 });
    await link.send(Buffer.concat([bytes('30 62 0001 61 00'), Buffer.alloc(94)]));
    expect((await client.receive()).payload).toHaveLength(94);
  });
});

test.each([
  ['a length of five bytes', bytes('30 80 80 80 80 01'), MALFORMED],
  ['packet type 0', bytes('00 00'), MALFORMED],
  ['QoS 3', bytes('36 06 0001 61 0001 00'), MALFORMED],
  ['a topic that runs past its packet', bytes('30 04 0009 61 00'), MALFORMED],
  ['properties that run past their packet', bytes('30 04 0001 61 09'), MALFORMED],
  ['packet id 0', bytes('32 06 0001 61 0000 00'), PROTOCOL_ERROR],
  ['a second CONNACK', { type: 'connack' }, PROTOCOL_ERROR],
  ['a PINGREQ', { type: 'pingreq' }, PROTOCOL_ERROR],
  ['an UNSUBSCRIBE', { type: 'unsubscribe', packetId: 1, filters: ['a'] }, PROTOCOL_ERROR],
  ['an AUTH that nobody asked for', { type: 'auth', properties: { authenticationMethod: 'x' } }, PROTOCOL_ERROR],
])('%s gets the fitting DISCONNECT, a warning and a new link after a wait', async (_, packet, reasonCode) => {
  const { broker, link, subscription } = await listening();
  const reader = loop(subscription);
  await link.send(message(1, { qos: 0 }), packet, message(2, { qos: 0 }));
  expect(link.take()).toMatchObject([{ type: 'disconnect', reasonCode }]);
  expect(broker.heard('disconnected')).toMatchObject([{ code: 'protocol-error', reasonCode }]);
  expect(broker.warnings).toEqual([expect.stringContaining('broke the protocol')]);
  await advance(249);
  expect(broker.links).toHaveLength(1);

  const next = await broker.accept({ sessionPresent: true });
  await next.send(message(3));
  expect([reader.numbers, acks(next)]).toEqual([[1, 3], [3]]);
});

describe('what a publisher got wrong, in a PUBLISH that is well framed', () => {
  test.each([
    ['a property that does not exist', '32 09 0001 61 0001 02 7f00 31'],
    ['bad UTF-8 in a user property', '32 0e 0001 61 0001 07 26 0001 6b 0001 ff 31'],
    ['a property that comes twice', '32 0b 0001 61 0001 04 0101 0101 31'],
    ['a payload format of 2', '32 09 0001 61 0001 02 0102 31'],
    ["a will's delay", '32 0c 0001 61 0001 05 18 00000005 31'],
  ])('with %s is delivered without it', async (_, hex) => {
    const { broker, link, subscription } = await listening();
    const reader = loop(subscription);
    await link.send(bytes(hex), message(2));
    expect([reader.numbers, acks(link), broker.warnings]).toEqual([[1, 2], [1, 2], []]);
    expect(reader.messages[0].userProperties).toEqual([]);
  });

  test.each([
    ['is not valid UTF-8', '32 08 0002 c328 0002 00 32'],
    ['is not valid UTF-8', '34 09 0003 eda080 0002 00 32'],
    ['holds U+0000', '32 08 0002 6100 0002 00 32'],
    ['holds a wildcard', '32 07 0001 23 0002 00 32'],
    ['is empty', '32 06 0000 0002 00 32'],
  ])('with a topic that %s is reported, and acknowledged in its turn', async (problem, hex) => {
    const { broker, link, subscription } = await listening();
    await link.send(message(1), bytes(hex), message(3));
    expect(acks(link)).toEqual([]);
    const reader = loop(subscription);
    await settle();
    expect([reader.numbers, acks(link), dropped(broker)]).toEqual([[1, 3], [1, 2, 3], [[2, 'protocol-error']]]);
    expect(broker.warnings).toEqual([expect.stringContaining(problem)]);
  });

  test('is reported also when an alias stands for the unreadable topic', async () => {
    const { broker, link } = await listening();
    await link.send(bytes('30 09 0002 c328 03 23 0001 31'), message(2, { topic: '', properties: { topicAlias: 1 } }));
    expect([acks(link), dropped(broker)]).toEqual([[2], [1, 2].map((number) => [number, 'protocol-error'])]);
  });
});

test('a broker that sends garbage on every link is tried less and less often', async () => {
  const { broker } = await connected();
  for (let links = 0; links < 5; links++) {
    await broker.link.send(bytes('00 00'));
    await broker.accept({ sessionPresent: true });
  }
  const delays = broker.heard('reconnecting').map(({ delayMs }) => delayMs);
  expect(delays).toHaveLength(5);
  for (const [pass, delayMs] of delays.entries()) expect(delayMs).toBeGreaterThanOrEqual(250 * 2 ** pass);
});

test('a SUBACK with a QoS that does not exist ends the link, and the call goes on to the next', async () => {
  const { broker, client, link } = await connected();
  const call = track(client.subscribe('a'));
  await settle();
  await link.send({ type: 'suback', packetId: link.take()[0].packetId, reasonCodes: [3] });
  expect(link.take()).toMatchObject([{ type: 'disconnect', reasonCode: PROTOCOL_ERROR }]);
  const next = await broker.accept({ sessionPresent: true });
  await next.acknowledge(...next.take());
  expect(call.state).toBe('resolved');
});

describe('topic aliases', () => {
  const aliased = (number, topic) => message(number, { topic, properties: { topicAlias: 1 } });

  test('stand for the topic that they were last given, and end with their link', async () => {
    const { broker, client, link } = await connected({ topicAliases: true });
    const reader = loop(client);
    await link.send(aliased(1, 'a'), aliased(2, ''), aliased(3, 'b'), aliased(4, ''));
    expect(broker.warnings).toEqual([]);
    const next = await broker.reconnect();
    await next.send(aliased(5, ''), message(6, { topic: 'c' }));
    expect(reader.messages.map(({ topic }) => topic)).toEqual(['a', 'a', 'b', 'b', 'c']);
    expect([dropped(broker), acks(next), next.closed]).toEqual([[[5, 'protocol-error']], [5, 6], false]);
    expect(broker.heard('dropped')[0].error.message).toContain('unknown topic alias');
  });

  test('that were not offered are read all the same, with one warning', async () => {
    const { broker, client, link } = await connected();
    const reader = loop(client);
    await link.send(aliased(1, 'a'), aliased(2, ''));
    expect([reader.messages.map(({ topic }) => topic), acks(link)]).toEqual([
      ['a', 'a'],
      [1, 2],
    ]);
    expect(broker.warnings).toEqual([expect.stringContaining('invalid topic alias')]);
  });

  test.each([0, 257, 60_000])('do not keep a topic under the number %i, but its message is read', async (alias) => {
    const { broker, client, link } = await connected({ topicAliases: true });
    const reader = loop(client);
    const number = alias.toString(16).padStart(4, '0');
    await link.send(bytes(`32 0a 0001 61 0001 03 23 ${number} 31`), bytes(`32 09 0000 0002 03 23 ${number} 32`));
    expect([reader.numbers, dropped(broker), acks(link)]).toEqual([[1], [[2, 'protocol-error']], [1, 2]]);
  });
});

describe('a reason code that the standard does not list', () => {
  test('is reported from DISCONNECT', async () => {
    const { broker, link } = await connected();
    await link.send(bytes('e0 01 ee'));
    expect(broker.heard('disconnected')).toMatchObject([{ code: 'connection-lost', reasonCode: 0xee }]);
    expect(broker.warnings).toEqual([expect.stringMatching(/0xee/i)]);
  });

  test('is reported from SUBACK, and the link goes on', async () => {
    const { client, link } = await connected();
    const call = track(client.subscribe('a'));
    await settle();
    const { packetId } = link.take()[0];
    const suback = Buffer.from(encodePacket({ type: 'suback', packetId, reasonCodes: [0x80], properties: {} }));
    await link.send(suback.fill(0xee, suback.length - 1));
    expect(call.error).toMatchObject({ code: 'rejected', reasonCode: 0xee });
    expect(sent(link, 'disconnect')).toEqual([]);
  });
});
