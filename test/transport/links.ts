import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { afterEach, jest } from '@jest/globals';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { parseBrokerUrl } from '../../src/base/broker-url.js';
import { platform } from '../../src/transport/platform.js';
import { certificates } from '../support/certificates.js';
import { ownCleanups } from '../support/side-by-side.js';

const cleanups = [];

afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  jest.restoreAllMocks();
});

export function afterTest(cleanup) {
  (ownCleanups() ?? cleanups).push(cleanup);
}

export async function until(isDone) {
  const deadline = performance.now() + 25_000;
  while (!isDone()) {
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${isDone}`);
    await sleep(2);
  }
}

export function targetFor(url, options = {}) {
  const steps = [];
  const outcomes = {};
  return {
    address: parseBrokerUrl(url),
    signal: new AbortController().signal,
    onStep: (step) => steps.push(step),
    onStepDone: (step, outcome) => (outcomes[step] = outcome),
    steps,
    outcomes,
    ...options,
  };
}

/** Listens to a transport and keeps all that it reports. */
export function record(transport) {
  const link = {
    transport,
    chunks: [],
    size: 0,
    drains: 0,
    closes: [],
    text: () => Buffer.concat(link.chunks).toString(),
    async closed() {
      await until(() => link.closes.length > 0);
      return link.closes[0];
    },
  };
  transport.listen({
    data(given, isLent) {
      const chunk = isLent ? Buffer.from(given) : given;
      link.chunks.push(chunk);
      link.size += chunk.length;
    },
    drain: () => link.drains++,
    close: (error) => link.closes.push(error),
  });
  return link;
}

export async function openTransport(target) {
  const transport = await platform.open(target);
  afterTest(() => transport.destroy());
  return transport;
}

export async function openLink(url, options = {}) {
  const target = targetFor(url, options);
  return Object.assign(record(await openTransport(target)), { steps: target.steps, outcomes: target.outcomes });
}

export function failureOf(url, options = {}) {
  return openLink(url, options).then(
    () => Promise.reject(new Error('The link opened')),
    (error) => error,
  );
}

/** Starts a server on loopback until the test ends. `sockets` are its raw connections. */
export async function listen(server, path = undefined) {
  const sockets = [];
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})));
  await once(path ? server.listen(path) : server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => {
    for (const socket of sockets) socket.destroy();
    return new Promise((resolve) => server.close(resolve));
  });
  return { port: server.address().port, sockets };
}

/** A server of any scheme. `onPeer` gets each client as a stream of bytes. */
export async function serve(scheme, onPeer, serverOptions = {}) {
  const secureOptions = { ...certificates().server, ...serverOptions };
  const accept = (stream) => onPeer(stream.on('error', () => {}));
  let server;
  if (scheme === 'ws' || scheme === 'wss') {
    server = scheme === 'ws' ? http.createServer() : https.createServer(secureOptions);
    new WebSocketServer({ server }).on('connection', (webSocket) => accept(createWebSocketStream(webSocket)));
  } else {
    server = scheme === 'mqtts' ? tls.createServer(secureOptions, accept) : net.createServer(accept);
  }
  const path = scheme === 'unix' ? join(tmpdir(), `link-${crypto.randomUUID()}.sock`) : undefined;
  const { port, sockets } = await listen(server, path);
  return { url: path ? `unix://${path}` : `${scheme}://127.0.0.1:${port}`, port, sockets };
}

export function echo(stream) {
  stream.pipe(stream);
}
