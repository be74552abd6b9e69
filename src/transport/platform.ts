import type { Duplex } from 'node:stream';
import { ignore, unlessAborted } from '../base/abort.js';
import { isSecure, isWebSocket } from '../base/broker-url.js';
import { connectByDial } from './dial.js';
import { abortError } from './step.js';
import { StreamTransport } from './stream-transport.js';
import { connectTcp, connectUnix } from './tcp.js';
import { tlsFileProblem } from './tls-files.js';
import { startTls } from './tls.js';
import type { Platform, Transport, TransportTarget } from './transport.js';
import { headersProblem, upgradeToWebSocket } from './websocket.js';

const resolved = Promise.resolve();

/** Node's platform. The browser build has `platform.browser.ts` in its place. */
export const platform: Platform = {
  open,

  unsupported({ address, tls, headers, dial }) {
    if (dial && address.scheme === 'unix') return 'dial replaces a TCP connect, so it cannot serve a unix:// broker';
    const tlsProblem = tls && isSecure(address) ? tlsFileProblem(tls) : undefined;
    return tlsProblem ?? (headers && isWebSocket(address) ? headersProblem(headers) : undefined);
  },

  afterTick(callback) {
    // A tick that is queued from a microtask runs once the microtask queue is empty; any other would run before it.
    void resolved.then(() => process.nextTick(callback));
  },

  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  },

  afterInput(callback) {
    // The first immediate may come before the loop has polled again. Between two, it always has.
    let immediate = setImmediate(() => {
      immediate = setImmediate(callback);
    });
    return () => clearImmediate(immediate);
  },

  onOnline: () => ignore,
};

async function open(target: TransportTarget): Promise<Transport> {
  const { address, signal } = target;
  const problem = platform.unsupported(target);
  if (problem !== undefined) throw new Error(problem);

  // Loaded only when used, for the sake of start-up time, and first, so that no open socket waits unwatched.
  const tls = isSecure(address) ? await unlessAborted(import('node:tls'), signal, abortError) : undefined;
  const ws = isWebSocket(address) ? await unlessAborted(import('ws'), signal, abortError) : undefined;
  if (signal.aborted) throw abortError();

  const base = await connect(target);
  let stream = base;
  try {
    if (tls) stream = await startTls(tls, base, target);
    const transport = ws ? await upgradeToWebSocket(ws, stream, target) : new StreamTransport(stream, !!tls);
    signal.throwIfAborted();
    return transport;
  } catch (error) {
    stream.destroy();
    base.destroy();
    throw error === signal.reason ? abortError() : error;
  }
}

function connect(target: TransportTarget): Promise<Duplex> {
  if (target.dial) return connectByDial(target.dial, target);
  return target.address.scheme === 'unix' ? connectUnix(target) : connectTcp(target);
}
