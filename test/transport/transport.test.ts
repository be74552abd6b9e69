import { randomBytes } from 'node:crypto';
import { getEventListeners } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { echo, failureOf, listen, openLink, openTransport, record, serve, targetFor, until } from './links.js';

const tls = { ca: certificates().ca };
const SLICE = new Uint8Array(65_536);

const dials = {
  directly: undefined,
  'on a dialled socket': ({ host, port }) => net.connect(port, host).pause(),
  'on a dialled Duplex': ({ host, port }) => tunnel(net.connect(port, host)),
};

/** A stream that is no socket, as an SSH channel is. */
function tunnel(socket) {
  const stream = new Duplex({
    read: () => socket.resume(),
    write: (chunk, _encoding, done) => socket.write(chunk, done),
    final: (done) => socket.end(done),
    destroy(error, done) {
      socket.destroy();
      done(error);
    },
  });
  socket.on('data', (chunk) => stream.push(chunk) || socket.pause());
  socket.on('end', () => stream.push(null)).on('error', (error) => stream.destroy(error));
  return stream;
}

/** Writes to a peer that does not read until a write stays backed up. Returns the bytes written. */
async function fill(link) {
  for (let written = SLICE.length; ; written += SLICE.length) {
    const drains = link.drains;
    if (link.transport.write(SLICE)) continue;
    for (let turns = 0; turns < 20 && link.drains === drains; turns++) await sleep(1);
    if (link.drains === drains) return written;
  }
}

const kinds = ['mqtt', 'mqtts', 'ws', 'wss'].flatMap((scheme) => Object.keys(dials).map((way) => [scheme, way]));

describe.each([...kinds, ['unix', 'directly']])('a %s link, opened %s,', (scheme, way) => {
  const options = { tls, dial: dials[way] };

  test('carries bytes both ways, unchanged and in order', async () => {
    const link = await openLink((await serve(scheme, echo)).url, options);
    const pieces = [1, 2, 3, 125, 126, 127, 65_535, 65_536, 1_000_001].map((size) => randomBytes(size));
    const sent = Buffer.concat(pieces);
    for (const piece of pieces) link.transport.write(piece);
    await until(() => link.size >= sent.length);
    expect(Buffer.concat(link.chunks).equals(sent)).toBe(true);
    expect(Buffer.concat(pieces).equals(sent)).toBe(true);
  });

  test('misses neither the bytes nor the close that came before it was listened to', async () => {
    let peer;
    const server = await serve(scheme, (stream) => (peer = stream).end('early'));
    const transport = await openTransport(targetFor(server.url, options));
    await until(() => peer?.writableEnded);
    await sleep(10);
    const link = record(transport);
    expect(link.size).toBe(0);
    expect(await link.closed()).toBeUndefined();
    expect(link.text()).toBe('early');
  });

  test('backs up when the peer stops reading, and drains when it reads on', async () => {
    let peer;
    const link = await openLink((await serve(scheme, (stream) => (peer = stream))).url, options);
    const written = await fill(link);
    const drains = link.drains;
    let received = 0;
    peer.on('data', (chunk) => (received += chunk.length));
    await until(() => received === written && link.drains > drains);
    expect(link.drains).toBe(drains + 1);
  });

  test('reports nothing while paused, and everything once resumed', async () => {
    let peer;
    const link = await openLink((await serve(scheme, (stream) => (peer = stream))).url, options);
    await until(() => peer);
    link.transport.pause();
    await new Promise((resolve) => peer.write('held', resolve));
    await sleep(10);
    expect(link.size).toBe(0);
    link.transport.resume();
    await until(() => link.size === 4);
    expect(link.text()).toBe('held');
  });

  test('delivers all that was written before end(), and closes cleanly even if it was paused', async () => {
    const seen = { bytes: 0, ended: false };
    const server = await serve(scheme, (peer) => {
      peer.write('unread');
      peer.on('data', (chunk) => (seen.bytes += chunk.length)).on('end', () => (seen.ended = true));
    });
    const link = await openLink(server.url, options);
    link.transport.pause();
    link.transport.write(new Uint8Array(3_000_000));
    link.transport.end();
    link.transport.pause();
    expect(link.transport.write(SLICE)).toBe(false);
    expect(await link.closed()).toBeUndefined();
    await until(() => seen.ended);
    expect(seen.bytes).toBe(3_000_000);
  });

  test("closes on the peer's FIN, even with writes that will never leave", async () => {
    let peer;
    const server = await serve(scheme, (stream) => (peer = stream));
    const link = await openLink(server.url, options);
    await fill(link);
    (scheme === 'mqtts' ? peer : server.sockets[0]).end();
    await link.closed();
    expect(link.transport.write(SLICE)).toBe(false);
    link.transport.end();
    await sleep(5);
    expect(link.closes).toHaveLength(1);
  });

  test('is gone after destroy(), without a word to its listener', async () => {
    const server = await serve(scheme, echo);
    const link = await openLink(server.url, options);
    await until(() => server.sockets.length > 0);
    link.transport.write(SLICE);
    link.transport.destroy();
    for (const method of ['pause', 'resume', 'end', 'destroy']) link.transport[method]();
    await until(() => server.sockets[0]?.destroyed);
    expect(link).toMatchObject({ chunks: [], drains: 0, closes: [] });
  });

  test('lets go of its signal once it is open', async () => {
    const controller = new AbortController();
    const link = await openLink((await serve(scheme, echo)).url, { ...options, signal: controller.signal });
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    controller.abort();
    link.transport.write(Buffer.from('still here'));
    await until(() => link.size === 10);
    expect(link.closes).toEqual([]);
  });
});

describe.each(Object.keys(dials))('an opening, made %s,', (way) => {
  test.each([
    ['mqtts', 'tls'],
    ['ws', 'websocket'],
    ['wss', 'tls'],
  ])('that stalls in %s names the step %s, and leaves no socket when aborted', async (scheme, step) => {
    const controller = new AbortController();
    const { port, sockets } = await listen(net.createServer((peer) => peer.on('data', () => controller.abort())));
    const steps = [];
    const options = { signal: controller.signal, dial: dials[way], onStep: (name) => steps.push(name) };
    expect((await failureOf(`${scheme}://127.0.0.1:${port}`, options)).message).toMatch(/given up/);
    expect(steps).toEqual(['tcp', step]);
    await until(() => sockets[0].destroyed);
  });

  test.each(['onStep', 'onStepDone'].flatMap((hook) => ['tcp', 'tls', 'websocket'].map((step) => [hook, step])))(
    'that is aborted in %s of %s rejects, and leaves no socket',
    async (hook, step) => {
      const server = await serve('wss', echo);
      const controller = new AbortController();
      const options = { tls, signal: controller.signal, dial: dials[way] };
      const error = await failureOf(server.url, { ...options, [hook]: (name) => name === step && controller.abort() });
      expect(error.message).toMatch(/given up/);
      await until(() => server.sockets.every((socket) => socket.destroyed));
    },
  );
});

test('a secure WebSocket to a name reports each step with its outcome', async () => {
  const { port } = await serve('wss', echo);
  const link = await openLink(`wss://localhost:${port}`, { tls });
  expect(link.steps).toEqual(['dns', 'tcp', 'tls', 'websocket']);
  expect(link.outcomes).toEqual({
    dns: expect.stringContaining('127.0.0.1'),
    tcp: `127.0.0.1:${port}`,
    tls: expect.stringMatching(/^TLSv1\.3, .*, certificate verified$/),
    websocket: 'subprotocol mqtt',
  });
});

test('a listener that destroys the link in its first chunk hears no more', async () => {
  const server = await serve('ws', (peer) => ['a', 'b', 'c'].forEach((text) => peer.write(text)));
  const transport = await openTransport(targetFor(server.url));
  const heard = [];
  const hear = (event) => {
    heard.push(String(event));
    transport.destroy();
  };
  transport.listen({ data: hear, drain: hear, close: hear });
  await until(() => server.sockets[0].destroyed);
  expect(heard).toEqual(['a']);
});
