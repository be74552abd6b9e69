/** `node large-packets.js SCENE` sends the largest packets of one kind to a client or an embedded broker in this process. */
import { once } from 'node:events';
import { connect as dial, createServer } from 'node:net';
import { connect } from 'holdfast-mqtt';
import { startBroker } from 'holdfast-mqtt/testing';

const MB = 1_000_000;
const hex = (digits) => Buffer.from(digits.replaceAll(' ', ''), 'hex');
const uint16 = (value) => Buffer.of(value >> 8, value & 255);
const text = (value) => Buffer.concat([uint16(Buffer.byteLength(value)), Buffer.from(value)]);
const varint = (value) => (value < 128 ? [value] : [(value & 127) | 128, ...varint(value >> 7)]);
const sized = (bytes) => Buffer.concat([Buffer.from(varint(bytes.length)), bytes]);
const packet = (header, ...parts) => Buffer.concat([Buffer.of(header), sized(Buffer.concat(parts))]);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const pairs = (count) => sized(Buffer.alloc(count * 5, hex('26 0000 0000')));
const deep = (index) => String(index).padEnd(65_535, '/');
const NONE = hex('00');
const CONNACK = hex('20 03 0000 00');
const publish = (topic, properties, header = 0x30) => packet(header, text(topic), properties, hex('78'));

/**
 * The client's one publish is answered after `flood`, so it has to read all of that with no reader. Resolves with how many
 * messages it then hands over, and how many it has reported as dropped.
 */
async function client({ flood = [], connack = CONNACK, results = NONE, ack = NONE, filter = '#' }) {
  const server = createServer((socket) => {
    socket.on('data', (bytes) => {
      if (bytes[0] === 0x10) socket.write(connack);
      if (bytes[0] === 0x82) socket.write(packet(0x90, bytes.subarray(2, 4), NONE, results));
      if (bytes[0] !== 0x32) return;
      for (const each of flood) socket.write(each);
      socket.write(packet(0x40, bytes.subarray(5, 7), NONE, ack));
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const mqtt = await connect({ brokers: `mqtt://127.0.0.1:${server.address().port}`, logger: false });
  const subscription = await mqtt.subscribe(filter);
  const end = await Promise.race([mqtt.publish('t', ''), new Promise((resolve) => mqtt.on('disconnected', resolve))]);
  if (end instanceof Error) return end.reasonCode;
  let messages = mqtt.stats().dropped;
  for (; mqtt.stats().inbox > 0; messages++) await (filter === '#' ? subscription : mqtt).receive();
  return messages;
}

const connectPacket = (properties = NONE, will) =>
  packet(0x10, text('MQTT'), hex(will ? '05 06 0000' : '05 02 0000'), properties, text(''), ...(will ?? []));

/** Each list of packets goes over a connection of its own. Resolves with why the last ended, or `'open'`. */
async function broker(...connections) {
  let why = 'open';
  const note = (_, message) => (why = message.replace(/.*: /, ''));
  const { url } = await startBroker({ logger: { debug() {}, info() {}, warn: note, error: note } });
  for (const packets of connections) {
    const socket = dial(new URL(url).port, '127.0.0.1');
    for (const each of [...packets, hex('c0 00')]) socket.write(each);
    await new Promise((resolve) => {
      socket.on('data', (bytes) => bytes.at(-2) === 0xd0 && resolve());
      socket.on('end', resolve).on('error', resolve);
    });
  }
  return why;
}

const subscribe = (id, filters) =>
  packet(0x82, uint16(id), NONE, Buffer.concat(filters.flatMap((one) => [text(one), NONE])));
const shortFilters = (from) => times(150_000, (index) => (from + index).toString(36));

/** At QoS 1, so that they are let in past the inbox's bound. */
const longRow = () => times(60, (index) => packet(0x32, text('a'), uint16(index + 1), pairs(100_000)));

const scenes = {
  userProperties: () => client({ flood: [publish('a', pairs(12 * MB))] }),
  identifiers: () => client({ flood: [publish('a', sized(Buffer.alloc(60 * MB, hex('0b 01'))))] }),
  suback: () => client({ results: Buffer.alloc(60 * MB) }),
  connack: () => client({ connack: packet(0x20, hex('0000'), pairs(12 * MB)) }),
  puback: () => client({ ack: pairs(12 * MB) }),
  disconnect: () => client({ flood: [packet(0xe0, hex('8b'), pairs(12 * MB))] }),
  longRow: () => client({ flood: longRow() }),
  retainedRow: () => client({ flood: times(6000, (index) => publish(`${index}`, pairs(800), 0x31)) }),
  deepTopics: () => client({ filter: 'other', flood: times(200, (index) => publish(deep(index), NONE)) }),

  brokerPublish: () => broker([connectPacket(), publish('a', pairs(3.3 * MB))]),
  brokerConnect: () => broker([connectPacket(pairs(3.3 * MB))]),
  brokerFilters: () =>
    broker([connectPacket(), packet(0x82, uint16(1), NONE, Buffer.alloc(16 * MB, hex('0001 61 00')))]),
  brokerSession: () =>
    broker([connectPacket(), ...times(4, (index) => subscribe(index + 1, shortFilters(index * 150_000)))]),
  brokerDeepFilters: () => broker([connectPacket(), subscribe(1, times(32, deep))]),
  brokerWills: () => broker(...Array(50).fill([connectPacket(NONE, [pairs(100_000), text('w'), text('')])])),
  brokerRetained: () =>
    broker([connectPacket(), ...times(2200, (index) => publish(`€${index}`.padEnd(65_000), NONE, 0x31))]),
};

process.stdout.write(String(await scenes[process.argv[2]]()), () => process.exit());
