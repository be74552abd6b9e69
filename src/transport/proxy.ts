/** Opens a tunnel to the broker through the proxy of the `proxy` option. */
import type { Socket } from 'node:net';
import { ignore, unlessAborted } from '../base/abort.js';
import { hostAndPort } from '../base/broker-url.js';
import { isSocks, type ProxyAddress } from '../base/proxy-url.js';
import { codeOf } from './network-errors.js';
import { proxyError, RESOLVE_AT_PROXY } from './proxy-errors.js';
import { loadHttpTunnel } from './proxy-http.js';
import { loadSocksTunnel, Unreached } from './proxy-socks.js';
import { abortError } from './step.js';
import { addressesOf, addressOrder, connectTcp } from './tcp.js';
import type { TransportTarget } from './transport.js';

export async function connectByProxy(proxy: ProxyAddress, target: TransportTarget): Promise<Socket> {
  const { address, signal } = target;
  const hosts = proxy.scheme === 'socks5' ? await resolveHere(target) : [address.host];
  target.onStep('proxy');
  const loading = isSocks(proxy) ? loadSocksTunnel(proxy) : loadHttpTunnel(proxy);
  const tunnel = await unlessAborted(loading, signal, abortError);

  for (let index = 0; ; index++) {
    // An IPv6 zone names an interface of this machine, which means nothing to the proxy.
    const destination = { host: hosts[index].replace(/%.*/, ''), port: address.port };
    const socket = await reach(proxy, signal);
    if (hosts.length > 1) addressOrder.watch(socket, hosts[index], address.port, signal);
    try {
      const stream = await unlessAborted(tunnel(socket, destination), signal, abortError);
      target.onStepDone('proxy', `${proxy.label} opened a tunnel to ${hostAndPort(destination.host, address.port)}`);
      return stream;
    } catch (error) {
      socket.destroy();
      if (!(error instanceof Unreached) || index === hosts.length - 1) throw error;
    }
  }
}

async function resolveHere(target: TransportTarget): Promise<string[]> {
  try {
    return await addressesOf(target);
  } catch (error) {
    const { message, cause } = error as Error;
    throw target.signal.aborted ? error : new Error(`${message}. ${RESOLVE_AT_PROXY}`, { cause });
  }
}

async function reach(proxy: ProxyAddress, signal: AbortSignal): Promise<Socket> {
  try {
    return await connectTcp({ address: proxy, signal, onStep: ignore, onStepDone: ignore }, false);
  } catch (error) {
    if (signal.aborted) throw error;
    const { cause } = error as Error;
    const cure = "Check the proxy's host and port, and that it is running";
    throw proxyError(proxy, `could not be reached (${codeOf(cause)}). ${cure}`, cause);
  }
}
