import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { Receiver, WebSocketServer } from 'ws';
import { binaryFrame } from '../../src/transport/websocket-frame.js';
import { failureOf, listen, openLink, until } from './links.js';

async function serveWebSocket(options = {}) {
  const server = http.createServer();
  const peer = once(new WebSocketServer({ server, ...options }), 'connection');
  const { port, sockets } = await listen(server);
  return { url: `ws://127.0.0.1:${port}`, port, sockets, peer };
}

async function connected() {
  const server = await serveWebSocket();
  const link = await openLink(server.url);
  const [webSocket] = await server.peer;
  return { link, webSocket, socket: server.sockets[0] };
}

describe('a WebSocket', () => {
  test('asks for the subprotocol mqtt at its path and query, with its headers and no compression', async () => {
    const { port, peer } = await serveWebSocket({ perMessageDeflate: true });
    await openLink(`ws://me:pw@127.0.0.1:${port}/mqtt?sig=a%2Fb`, { headers: Object.freeze({ 'X-Token': 't' }) });
    const [, { url, headers }] = await peer;
    expect(url).toBe('/mqtt?sig=a%2Fb');
    expect(headers).toMatchObject({ 'sec-websocket-protocol': 'mqtt', 'x-token': 't', host: `127.0.0.1:${port}` });
    expect(headers).not.toHaveProperty('sec-websocket-extensions');
    expect(headers).not.toHaveProperty('authorization');
  });

  test('sends one binary frame for each write, and closes with code 1000', async () => {
    const { link, webSocket } = await connected();
    const frames = [];
    webSocket.on('message', (data, isBinary) => frames.push([String(data), isBinary]));
    for (const text of ['one', 'two']) link.transport.write(new TextEncoder().encode(text));
    link.transport.end();
    expect((await once(webSocket, 'close'))[0]).toBe(1000);
    expect(frames).toEqual([
      ['one', true],
      ['two', true],
    ]);
  });

  test('gives the same bytes however they are framed and fragmented, and answers pings between them', async () => {
    const { link, webSocket } = await connected();
    webSocket.send(Buffer.from('ab'));
    webSocket.send(Buffer.from('c'), { fin: false });
    webSocket.ping();
    webSocket.send(Buffer.from('de'));
    webSocket.send(Buffer.alloc(0));
    webSocket.send(Buffer.from('f'));
    await once(webSocket, 'pong');
    await until(() => link.size === 6);
    expect(link.text()).toBe('abcdef');
  });

  test('takes a part of a frame as a sign of life, but not a ping', async () => {
    const { link, webSocket, socket } = await connected();
    webSocket.ping();
    await once(webSocket, 'pong');
    expect(link.chunks).toEqual([]);
    socket.write(Buffer.of(0x82, 2, 0x61));
    await until(() => link.chunks.length === 1);
    socket.write('b');
    await until(() => link.size === 2);
    expect(link.chunks.map((chunk) => chunk.length)).toEqual([0, 2]);
  });

  test.each([
    [268_435_460, []],
    [268_435_461, [expect.objectContaining({ message: expect.stringMatching(/larger than any MQTT packet/) })]],
  ])('goes on with a frame of %d bytes only if an MQTT packet can be that long', async (length, closes) => {
    const { link, socket } = await connected();
    const header = Buffer.of(0x82, 127, 0, 0, 0, 0, 0, 0, 0, 0);
    header.writeUInt32BE(length, 6);
    socket.write(header);
    await until(() => link.chunks.length + link.closes.length > 0);
    expect(link.closes).toEqual(closes);
  });

  test('ends at a text frame', async () => {
    const { link, webSocket } = await connected();
    webSocket.send('hello');
    expect((await link.closed()).message).toMatch(/text frame/);
    expect(link.size).toBe(0);
  });

  test("ends at the broker's close frame, with its code and reason, even if no FIN follows", async () => {
    const { link, webSocket, socket } = await connected();
    socket.pause();
    webSocket.close(1008, 'token expired');
    expect((await link.closed()).message).toMatch(/code 1008 "token expired"/);
  });

  test('says that it was reset', async () => {
    const { link, socket } = await connected();
    socket.resetAndDestroy();
    expect((await link.closed()).message).toMatch(/reset/);
  });

  test('frames any bytes, at any offset in their buffer, so that ws reads them back', () => {
    const bytes = fc.uint8Array({ maxLength: 300, size: 'max' });
    fc.assert(
      fc.property(bytes, fc.nat(7), (buffer, offset) => {
        const messages = [];
        const receiver = new Receiver({ isServer: true }).on('message', (data) => messages.push([...data]));
        receiver.write(binaryFrame(buffer.subarray(offset)));
        expect(messages).toEqual([[...buffer.subarray(offset)]]);
      }),
      { seed: 6455, numRuns: 300 },
    );
  });

  test('masks each frame with a fresh key', () => {
    const keys = Array.from({ length: 3000 }, () => String([...binaryFrame(new Uint8Array(1)).subarray(2, 6)]));
    expect(new Set(keys).size).toBeGreaterThan(2990);
  });
});

describe('a refused upgrade', () => {
  async function refusal(port, headers = { Authorization: 'Bearer hush' }) {
    const error = await failureOf(`ws://me:hush@127.0.0.1:${port}/mqtt?token=hush`, { headers });
    expect(inspect(error, { depth: null })).not.toMatch(/hush|68 75 73 68/);
    return error.message;
  }

  test.each([
    [200, /HTTP 200.*path/],
    [301, /HTTP 301.*final URL/],
    [401, /HTTP 401.*credentials/],
    [404, /HTTP 404.*path/],
    [502, /HTTP 502.*may be down/],
  ])('with status %d gives the status and a cure, and none of what the server echoes', async (status, words) => {
    const { port, sockets } = await listen(
      http.createServer(({ url }, response) => response.writeHead(status, url, { location: url }).write(url)),
    );
    expect(await refusal(port)).toMatch(words);
    await until(() => sockets[0].destroyed);
  });

  test('by a server that echoes the request says that it is no HTTP server', async () => {
    const { port } = await listen(net.createServer((peer) => peer.pipe(peer)));
    expect(await refusal(port)).toMatch(/does not speak HTTP/);
  });

  test('by a server that does not speak the subprotocol says so', async () => {
    const { port } = await serveWebSocket({ handleProtocols: () => false });
    expect(await refusal(port)).toMatch(/subprotocol "mqtt"/);
  });

  test.each([
    [{ 'Authorization: hush': '' }, /a name that HTTP does not allow/],
    [{ Authorization: 'hush\n' }, /header Authorization .* no line break/],
  ])('for the headers %j says what is wrong with them', async (headers, words) => {
    expect(await refusal((await serveWebSocket()).port, headers)).toMatch(words);
  });
});
