/** A tunnel by SOCKS 5 (RFC 1928), through the package `socks`. */
import { hostAndPort } from '../base/broker-url.js';
import { messageOf } from '../base/error.js';
import type { ProxyAddress } from '../base/proxy-url.js';
import { CHECK_BROKER, CHECK_RULES, CHECK_SCHEME, loginCure, proxyError, stalledCure } from './proxy-errors.js';
import type { Tunnel } from './proxy-tunnel.js';

/**
 * `socks` always sets a timer, and never clears it, so "never" would keep every attempt in memory. This is long enough
 * for `connectTimeoutMs`, or the proxy's own TCP connect, to end first. The timer keeps no process alive.
 */
const LIBRARY_TIMEOUT_MS = 300_000;

/** The proxy's replies, by the names that `socks` has for them. */
const REPLIES: Partial<Record<string, string>> = {
  Failure: 'general failure',
  NotAllowed: 'not allowed by its rules',
  NetworkUnreachable: 'network unreachable',
  HostUnreachable: 'host unreachable',
  ConnectionRefused: 'connection refused',
  TTLExpired: 'TTL expired',
  CommandNotSupported: 'command not supported',
  AddressNotSupported: 'address type not supported',
};

/** The proxy works, and refused this address. Another address of the same broker may do. */
export class Unreached extends Error {}

/** Kept, since some bundlers throw only at the first import of a package that cannot load. */
let loading: Promise<typeof import('socks')> | undefined;

export async function loadSocksTunnel(proxy: ProxyAddress): Promise<Tunnel> {
  const { SocksClient } = await (loading ??= import('socks')).catch((error: unknown) => {
    throw new Error(`the package socks did not load: ${messageOf(error)}`, { cause: error });
  });
  const { username = '', password = '' } = proxy.login() ?? {};
  return async (socket, destination) => {
    try {
      await SocksClient.createConnection({
        command: 'connect',
        proxy: { type: 5, host: proxy.host, port: proxy.port, userId: username, password },
        destination,
        existing_socket: socket,
        timeout: LIBRARY_TIMEOUT_MS,
      });
      return socket;
    } catch (error) {
      // Only its message is used: an error of `socks` holds these options, and so the password.
      throw failure(messageOf(error), proxy, hostAndPort(destination.host, destination.port));
    }
  };
}

function failure(message: string, proxy: ProxyAddress, authority: string): Error {
  const reply = /rejected connection - (\w+)/.exec(message)?.[1];
  if (reply !== undefined) {
    const words = `refused a tunnel to ${authority} with "${REPLIES[reply] ?? 'an unknown reply'}"`;
    return new Unreached(proxyError(proxy, `${words}. ${reply === 'NotAllowed' ? CHECK_RULES : CHECK_BROKER}`).message);
  }
  if (/authentication/i.test(message)) {
    return proxyError(proxy, `${proxy.login() ? 'refused the login' : 'requires a login'}. ${loginCure(proxy)}`);
  }
  if (message.includes('timed out')) return proxyError(proxy, `did not open the tunnel. ${stalledCure(proxy)}`);
  return proxyError(proxy, `did not complete the SOCKS 5 handshake (${message}). ${CHECK_SCHEME}`);
}
