import type { Duplex } from 'node:stream';
import { ignore, unlessAborted } from '../base/abort.js';
import { advised } from '../base/advice.js';
import { isSecure, isWebSocket } from '../base/broker-url.js';
import { messageOf } from '../base/error.js';
import { NO_PROXY_FOR_UNIX } from '../base/proxy-url.js';
import { NETWORK_ADVICE } from './advice.js';
import { connectByDial } from './dial.js';
import { RESOLVE_AT_PROXY, stalledCure } from './proxy-errors.js';
import { proxyAdvice } from './proxy-variables.js';
import { connectByProxy } from './proxy.js';
import { abortError } from './step.js';
import { StreamTransport } from './stream-transport.js';
import { connectTcp, connectUnix } from './tcp.js';
import { loadTls } from './tls-contexts.js';
import { tlsFileProblem } from './tls-files.js';
import { startTls } from './tls.js';
import type { Platform, Transport, TransportTarget } from './transport.js';
import { afterInput, afterTick } from './turns.js';
import { headersProblem, loadWs, upgradeToWebSocket } from './websocket.js';

/** Node's platform. The browser build has `platform.browser.ts` in its place. */
export const platform: Platform = {
  open,

  unsupported({ address, tls, headers, dial, proxy }) {
    if (proxy && address.scheme === 'unix') return NO_PROXY_FOR_UNIX;
    if (dial && address.scheme === 'unix') return 'dial replaces a TCP connect, so it cannot serve a unix:// broker';
    const tlsProblem = tls && isSecure(address) ? tlsFileProblem(tls) : undefined;
    return tlsProblem ?? (headers && isWebSocket(address) ? headersProblem(headers) : undefined);
  },

  unreachedAdvice(target, step) {
    if (step !== 'dns' && step !== 'tcp' && step !== 'proxy') return undefined;
    if (!target.proxy) return proxyAdvice(target);
    return step === 'dns' ? RESOLVE_AT_PROXY : stalledCure(target.proxy);
  },

  schemeAdvice: ({ scheme }) => (scheme === 'mqtt' ? NETWORK_ADVICE.otherScheme : undefined),

  otherProtocol(start) {
    if ('HTTP'.startsWith(start)) return advised('the port speaks HTTP, not MQTT', NETWORK_ADVICE.useWebSocket);
    const isTls = start.startsWith('\x15') || start.startsWith('\x16');
    return isTls ? advised('the port speaks TLS, and plain MQTT was asked for', NETWORK_ADVICE.useTls) : undefined;
  },

  afterTick,
  afterInput,

  after(delayMs, callback) {
    // A test may swap the timers before this one is cleared.
    const clear = clearTimeout;
    const timer = setTimeout(callback, delayMs);
    return () => clear(timer);
  },

  watchNetwork: () => ignore,
  isOffline: () => false,
};

async function open(target: TransportTarget): Promise<Transport> {
  const { address, signal } = target;
  const problem = platform.unsupported(target);
  if (problem !== undefined) throw new Error(problem);

  // Loaded only when used, for the sake of start-up time, and first, so that no open socket waits unwatched.
  const tls = isSecure(address) ? await unlessAborted(loadTls(), signal, abortError) : undefined;
  const ws = isWebSocket(address) ? await unlessAborted(loadWs(), signal, abortError) : undefined;
  if (signal.aborted) throw abortError();

  const base = await connect(target);
  let stream = base;
  try {
    if (tls) stream = await startTls(tls, base, target);
    const transport = ws ? await upgradeToWebSocket(ws, stream, target) : new StreamTransport(stream, !!tls);
    if (target.signal.aborted) throw abortError();
    return transport;
  } catch (error) {
    stream.destroy();
    base.destroy();
    throw error;
  }
}

async function connect(target: TransportTarget): Promise<Duplex> {
  if (target.dial) return connectByDial(target.dial, target);
  if (target.proxy) return connectByProxy(target.proxy, target);
  const { scheme } = target.address;
  try {
    return await (scheme === 'unix' ? connectUnix(target) : connectTcp(target, scheme === 'mqtt'));
  } catch (error) {
    const advice = target.signal.aborted ? undefined : proxyAdvice(target);
    throw advice === undefined ? error : new Error(`${messageOf(error)}. ${advice}`, { cause: (error as Error).cause });
  }
}
