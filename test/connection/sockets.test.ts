import dns from 'node:dns';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, jest, test } from '@jest/globals';
import { WebSocketServer } from 'ws';
import { connect } from '../../src/index.js';
import { certificates, daysFromNow, LOOPBACK_NAMES, selfSigned } from '../support/certificates.js';
import { afterTest, listen, serve, until } from '../transport/links.js';
import { actAsBroker, bytesOf, packetsIn } from './socket-broker.js';

const { ca, authority } = certificates();
const realConnect = net.connect;

async function open(options) {
  const client = await connect(typeof options === 'string' ? options : { logger: false, ...options });
  afterTest(() => client.close({ timeoutMs: 0 }));
  return client;
}

const failureOf = (options) =>
  open(options).then(
    () => Promise.reject(new Error('It connected')),
    (error) => error,
  );

function resolveTo(...addresses) {
  jest.spyOn(dns.promises, 'lookup').mockResolvedValue(addresses.map((address) => ({ address })));
}

/** Sends each made-up address to a loopback port. One without a port never answers. */
function route(ports) {
  jest
    .spyOn(net, 'connect')
    .mockImplementation(({ host }) => (ports[host] ? realConnect(ports[host], '127.0.0.1') : new net.Socket()));
}

test.each(['mqtt', 'ws', 'unix'])('connect() takes a bare %s URL', async (scheme) => {
  const client = await open((await serve(scheme, actAsBroker)).url);
  expect(await client.publish('t', 'a', { qos: 2 })).toEqual({ reasonCode: 0 });
});

describe('a host name', () => {
  test('is resolved anew for each attempt', async () => {
    const [before, after] = [await serve('mqtt', actAsBroker), await serve('mqtt', actAsBroker)];
    route({ '192.0.2.1': before.port, '192.0.2.2': after.port });
    resolveTo('192.0.2.1');
    const client = await open({ brokers: 'broker.test', reconnect: { minDelayMs: 1 } });
    resolveTo('192.0.2.2');
    before.sockets[0].destroy();
    await client.publish('t', '');
    expect([before.sockets.length, after.sockets.length]).toEqual([1, 1]);
  });

  test('has every address tried, within one attempt', async () => {
    route({ '192.0.2.3': (await serve('mqtt', actAsBroker)).port });
    resolveTo('192.0.2.1', '192.0.2.2', '192.0.2.3');
    expect((await open({ brokers: 'broker.test' })).state).toBe('connected');
  });
});

describe('the error says so', () => {
  test('when the broker refuses both versions', async () => {
    const { url } = await serve('mqtt', (socket) => socket.once('data', () => socket.end(Buffer.of(0x20, 2, 0, 1))));
    expect((await failureOf({ brokers: url })).message).toContain('3.1.1');
  });

  test.each([
    ['ws', 'mqtt', /speaks HTTP.*ws:\/\//],
    ['mqtts', 'mqtt', /TLS.*mqtts:\/\//],
    ['wss', 'ws', /TLS|wss:\/\//],
    ['ws', 'mqtts', /does not speak TLS/],
  ])('when the port is for %s and the URL says %s', async (served, asked, words) => {
    const { port } = await serve(served, actAsBroker);
    const error = await failureOf({ brokers: `${asked}://127.0.0.1:${port}` });
    expect(error).toMatchObject({ code: 'connect-failed', message: expect.stringMatching(words) });
  });

  const names = LOOPBACK_NAMES;
  describe.each(['mqtts', 'wss'])('over %s, and no CONNECT leaves, when the certificate', (scheme) => {
    test.each([
      ['has an unknown authority', {}, undefined, /trusted authority.*tls\.ca/],
      ['is self-signed', selfSigned('own', { names }), { ca }, /self-signed/],
      ['is for another name', authority.issue('other', { names: ['other.test'] }), { ca }, /another name.*other\.test/],
      ['has expired', authority.issue('old', { names, notAfter: daysFromNow(-1) }), { ca }, /expired/],
    ])('%s', async (_, identity, tls, words) => {
      const packets = [];
      const { url } = await serve(scheme, (stream) => packets.push(actAsBroker(stream)), identity);
      expect((await failureOf({ brokers: url, tls })).message).toMatch(words);
      expect(packets.flat()).toEqual([]);
    });
  });

  test('when a client certificate is wanted, and with one the client connects', async () => {
    const { url } = await serve('mqtts', actAsBroker, { ca, requestCert: true });
    expect((await failureOf({ brokers: url, tls: { ca } })).message).toContain('client certificate');
    const client = await open({ brokers: { url, tls: certificates().client }, tls: { ca } });
    expect(client.state).toBe('connected');
  });
});

test.each([
  ['localhost', 'localhost'],
  ['127.0.0.1', false],
])('SNI for %s is %s', async (host, name) => {
  const names = [];
  const { port } = await serve('mqtts', (socket) => (names.push(socket.servername), actAsBroker(socket)));
  resolveTo('127.0.0.1');
  await open({ brokers: `mqtts://${host}:${port}`, tls: { ca } });
  expect(names).toEqual([name]);
});

describe('a redirect from a TLS broker', () => {
  const reconnect = { followRedirects: true };
  const pointing = (serverReference) => (stream) =>
    actAsBroker(stream, { reasonCode: 0x9c, properties: { serverReference } });

  test('stays on TLS', async () => {
    const target = await serve('mqtts', actAsBroker);
    const { url } = await serve('mqtts', pointing(`127.0.0.1:${target.port}`));
    expect((await open({ brokers: url, tls: { ca }, reconnect })).connection.broker).toBe(target.url);
  });

  test.each(['mqtt', 'ws'])('to %s is not followed', async (scheme) => {
    const plain = await serve(scheme, actAsBroker);
    const { url } = await serve('mqtts', pointing(plain.url));
    expect((await failureOf({ brokers: url, tls: { ca }, reconnect })).reasonCode).toBe(0x9c);
    expect(plain.sockets).toEqual([]);
  });

  test('to plain is not followed when it was beforeConnect that chose TLS', async () => {
    const [listed, plain] = [await serve('mqtt', actAsBroker), await serve('mqtt', actAsBroker)];
    const { url } = await serve('mqtts', pointing(plain.url));
    const beforeConnect = ({ attempt }) => (attempt === 1 ? { url } : undefined);
    await open({ brokers: listed.url, tls: { ca }, reconnect, beforeConnect }).catch(() => {});
    expect(plain.sockets).toHaveLength(0);
  });
});

describe('over WebSocket', () => {
  async function webSocketServer() {
    const server = http.createServer();
    const accepted = once(new WebSocketServer({ server }), 'connection').then(([socket, request]) => {
      const frames = [];
      socket.on('message', (frame) => frames.push(packetsIn(frame).map(({ type }) => type)));
      return { socket, request, frames };
    });
    return { url: `ws://127.0.0.1:${(await listen(server)).port}`, accepted };
  }

  test('CONNECT is one frame, however large, and the upgrade has the subprotocol, query and headers', async () => {
    const { url, accepted } = await webSocketServer();
    const opening = open({
      brokers: { url: `${url}/mqtt?token=1`, headers: { 'x-own': 'b' } },
      headers: { 'x-shared': 'a' },
      beforeConnect: () => ({ headers: { 'x-fresh': 'c' } }),
      password: new Uint8Array(65_535),
      will: { topic: 't', payload: new Uint8Array(65_535) },
    });
    const { socket, request, frames } = await accepted;
    await until(() => frames.length > 0);
    socket.send(bytesOf({ type: 'connack' }));
    await opening;
    expect(frames).toEqual([['connect']]);
    const headers = { 'sec-websocket-protocol': 'mqtt', 'x-shared': 'a', 'x-own': 'b', 'x-fresh': 'c' };
    expect([request.url, request.headers]).toMatchObject(['/mqtt?token=1', headers]);
  });

  test.each([1, 3, 7, 200, 10_000])('frames of %i bytes give the same packets', async (size) => {
    const { url, accepted } = await webSocketServer();
    const payloads = ['', 'a', 'b'.repeat(300), 'é'];
    const packets = [{ type: 'connack' }, ...payloads.map((payload) => ({ type: 'publish', topic: 'in', payload }))];
    const bytes = Buffer.concat(packets.map(bytesOf));
    const opening = open({ brokers: url });
    const { socket, frames } = await accepted;
    await until(() => frames.length > 0);
    for (let offset = 0; offset < bytes.length; offset += size) socket.send(bytes.subarray(offset, offset + size));
    const client = await opening;
    for (const payload of payloads) expect((await client.receive()).text()).toBe(payload);
  });

  test('close() sends DISCONNECT, and then a normal close frame', async () => {
    const { url, accepted } = await webSocketServer();
    const opening = open({ brokers: url });
    const { socket, frames } = await accepted;
    socket.send(bytesOf({ type: 'connack' }));
    const [[code]] = await Promise.all([once(socket, 'close'), (await opening).close()]);
    expect([frames, code]).toEqual([[['connect'], ['disconnect']], 1000]);
  });
});

test.each(['mqtt', 'mqtts', 'wss'])(
  'close() over %s ends the stream in good order, after DISCONNECT',
  async (scheme) => {
    let ended;
    const { url } = await serve(scheme, (stream) => {
      const packets = actAsBroker(stream);
      ended = once(stream, 'end').then(() => packets.map(({ type }) => type));
    });
    const client = await open({ brokers: url, tls: /^(mqtts|wss):/.test(url) ? { ca } : undefined });
    void client.publish('t', new Uint8Array(500_000));
    await client.close({ timeoutMs: 20_000 });
    expect(await ended).toEqual(['connect', 'publish', 'disconnect']);
  },
);

test('debug shows every step of a secure WebSocket, and no secret', async () => {
  const entries = [];
  const write = (fields, message) => entries.push({ ...fields, message });
  const logger = { trace: write, debug: write, info: write, warn: write, error: write };
  const { port } = await serve('wss', actAsBroker);
  resolveTo('127.0.0.1');
  const tls = { ca, ...certificates().client };
  const client = await open({ brokers: `wss://me:hush@localhost:${port}/?hush`, headers: { a: 'hush' }, tls, logger });
  await client.close();
  expect(entries.flatMap(({ step }) => step ?? [])).toEqual([
    'dns',
    'tcp',
    'tls',
    'websocket',
    'connack',
    'disconnect',
  ]);
  expect(inspect([entries, client], { depth: Infinity, showHidden: true })).not.toMatch(/hush|PRIVATE KEY/);
});
