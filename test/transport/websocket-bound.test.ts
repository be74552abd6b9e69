import http from 'node:http';
import { deflateRawSync } from 'node:zlib';
import { expect, test } from '@jest/globals';
import { generate } from 'mqtt-packet';
import { WebSocketServer } from 'ws';
import { connect } from '../../src/index.js';
import { afterTest, listen, until } from './links.js';

const MIB = 1024 * 1024;
/** With `maxPacketBytes: 1024` and the default window of 10,000. */
const BOUND = 1024 * 10_000 + 64 * MIB;

function header(first, length) {
  const bytes = Buffer.of(first, 127, 0, 0, 0, 0, 0, 0, 0, 0);
  bytes.writeBigUInt64BE(BigInt(length), 2);
  return bytes;
}

/** A client, and the broker's end of its WebSocket. */
async function connected(options) {
  const protocolVersion = options.protocolVersion ?? 5;
  const encode = (packet) => generate(packet, { protocolVersion });
  const server = http.createServer();
  let webSocket;
  new WebSocketServer({ server, perMessageDeflate: true }).on('connection', (peer) => {
    webSocket = peer.on('error', () => {});
    peer.once('message', () => peer.send(encode({ cmd: 'connack', reasonCode: 0, returnCode: 0 })));
  });
  const { port, sockets } = await listen(server);
  const reconnect = { shouldRetry: () => false };
  const client = await connect({ brokers: `ws://127.0.0.1:${port}`, logger: false, reconnect, ...options });
  afterTest(() => client.close({ timeoutMs: 0 }));
  const publish = (topic, payload) => encode({ cmd: 'publish', topic, payload });
  return { client, webSocket, socket: sockets[0], publish };
}

test.each([
  [{ maxPacketBytes: 1024 }, BOUND + 1, `over ${BOUND} bytes.*raise maxPacketBytes`],
  [{ maxPacketBytes: 1024 }, 2 ** 60, `over ${BOUND} bytes`],
  [{ maxPacketBytes: MIB, receiveMaximum: 4 }, 68 * MIB + 1, `over ${68 * MIB} bytes`],
  [{}, 1e9, 'larger than any MQTT packet'],
  [{ maxPacketBytes: 1024, protocolVersion: 4 }, 1e9, 'larger than any MQTT packet'],
])('with %j, a message of %d bytes is refused by its header alone', async (options, length, words) => {
  const { client, socket } = await connected(options);
  socket.write(header(0x82, length));
  expect((await client.closed).message).toMatch(new RegExp(words));
});

test('fragments are refused by the header that takes their sum past the bound', async () => {
  const { client, socket } = await connected({ maxPacketBytes: 1024 });
  socket.write(Buffer.concat([header(0x02, MIB), Buffer.alloc(MIB), header(0x00, BOUND - MIB + 1)]));
  expect((await client.closed).message).toContain(`over ${BOUND} bytes`);
});

test('a compressed message is refused, since none was offered', async () => {
  const { client, socket } = await connected({ maxPacketBytes: 1024 });
  const packed = deflateRawSync(Buffer.alloc(MIB));
  socket.write(Buffer.concat([header(0xc2, packed.length), packed]));
  expect((await client.closed).message).toMatch(/RSV1/);
});

test('a whole window of the largest packets may come in one message, also past 64 MiB', async () => {
  const { client, webSocket, publish } = await connected({
    maxPacketBytes: MIB,
    receiveMaximum: 70,
    inbox: { maxBytes: Infinity },
  });
  const packet = publish('t', Buffer.alloc(MIB - 8));
  expect(packet.length).toBe(MIB);
  webSocket.send(Buffer.concat(Array(70).fill(packet)));
  await until(() => client.stats().inbox === 70 || !client.connection);
  expect(client.connection).toBeDefined();
});

test('on MQTT 3.1.1, whose broker knows no limit and would resend, a large packet is skipped on the same link', async () => {
  const { client, webSocket, publish } = await connected({ maxPacketBytes: 1024, protocolVersion: 4 });
  const reasons = [];
  client.on('dropped', ({ error }) => reasons.push(error.code));
  webSocket.send(publish('t', Buffer.alloc(BOUND)));
  await until(() => reasons.length > 0 || !client.connection);
  expect(reasons).toEqual(['too-large']);
  expect(client.connection).toBeDefined();
});
