/** One answer of a sound broker is changed, each time that it is due. */
import { describe, expect, test } from '@jest/globals';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { runUntil, seedRandom, states } from '../connection/script.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { usualAnswer } from '../support/scripted-broker.js';

useVirtualTime();

const TYPES = { puback: 4, pubrec: 5, pubrel: 6, pubcomp: 7, suback: 9, unsuback: 11 };
const pick = (choices) => choices[Math.floor(Math.random() * choices.length)];

/** Each draws a function from the bytes of an answer to the bytes that are sent. */
const CHANGES = {
  'a flag':
    (bit = pick([1, 2, 4, 8])) =>
    ([first, ...rest]) => [first ^ bit, ...rest],
  'its id':
    (id = pick([0, 0xfffe])) =>
    ([first, length, , , ...rest]) => [first, length, id >> 8, id & 255, ...rest],
  'a spare byte':
    (spare = pick([0, 1, 0x80, 0xff])) =>
    ([first, length, ...rest]) => [first, length + 1, ...rest, spare],
  'a missing byte':
    () =>
    ([first, length, ...rest]) => [first, length - 1, ...rest.slice(0, -1)],
  'a repeat': () => (bytes) => [...bytes, ...bytes],
  'its kind':
    (type = pick(Object.values(TYPES))) =>
    ([, ...rest]) => [(type << 4) | (type === 6 ? 2 : 0), ...rest],
  'no answer': () => () => [],
};

describe.each(Object.keys(CHANGES))('with %s', (name) => {
  test.each(
    ['puback', 'pubrec', 'pubcomp', 'suback', 'unsuback'].flatMap((type) => [
      [type, 4],
      [type, 5],
    ]),
  )('in a %s of version %i, every call settles, and the client then rests', async (type, protocolVersion) => {
    seedRandom(Number(process.env.SEED ?? 1) * 1000 + name.length * 50 + TYPES[type] * 2 + protocolVersion);
    const change = CHANGES[name]();
    const broker = new ScriptedBroker();
    let changed = 0;
    broker.onLink = (link) =>
      (link.onPacket = (packet) => {
        const answer = usualAnswer(packet);
        if (packet.type === 'connect') link.write({ type: 'connack', sessionPresent: broker.links.length > 1 });
        if (!answer || answer.type !== type) return answer && link.write(answer);
        const bytes = change([...encodePacket({ reasonCode: 0, properties: {}, ...answer }, protocolVersion)]);
        changed++;
        if (bytes.length > 0) link.write(Buffer.from(bytes));
      });
    const client = broker.client({ protocolVersion, ackTimeoutMs: 1000, keepAliveSeconds: 0 });
    const calls = [
      track(client.subscribe(['a', 'b']).then((subscription) => subscription.unsubscribe())),
      ...[1, 2, 0, 1].map((qos) => track(client.publish(`out/${qos}`, '', { qos }))),
    ];
    await runUntil(() => !states(calls).includes('pending'), 2000);
    await advance(600_000);
    const links = broker.links.length;
    await advance(600_000);
    expect([client.state, broker.links.length]).toEqual(['connected', links]);
    expect(changed).toBeGreaterThan(0);
    expect(links).toBeLessThan(60);
  });
});

describe('results that do not match the filters in number', () => {
  test('are taken in order from one SUBACK for each filter', async () => {
    const { broker, client, link } = await connected({ protocolVersion: 4 });
    const call = track(client.subscribe(['a', 'b']));
    await settle();
    const [{ packetId }] = link.take();
    await link.send({ type: 'suback', packetId, reasonCodes: [1] });
    expect(call.state).toBe('pending');
    await link.send({ type: 'suback', packetId, reasonCodes: [0, 1] });
    expect(call.value.filters.map(({ qos }) => qos)).toEqual([1, 0]);
    expect([broker.warnings.length, link.closed]).toEqual([1, false]);
  });

  test('finish an UNSUBSCRIBE at the first UNSUBACK', async () => {
    const { client, link } = await connected();
    const call = track(client.unsubscribe(['a', 'b']));
    await settle();
    await link.send({ type: 'unsuback', packetId: link.take()[0].packetId, reasonCodes: [0] });
    await advance(60_000);
    expect([call.state, link.closed]).toEqual(['resolved', false]);
  });
});
