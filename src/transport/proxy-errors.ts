/** The words that HTTP and SOCKS proxies share. The first sentence of an error is its cause, and the second its cure. */
import type { ProxyAddress } from '../base/proxy-url.js';
import { explained } from './network-errors.js';

export const RESOLVE_AT_PROXY = 'If only the proxy knows the name, write socks5h:// in place of socks5://';
export const CHECK_BROKER = "Check the broker's host and port, and that the proxy can reach it";
export const CHECK_RULES =
  "Ask the proxy's operator to allow this host and port, or use the broker's wss:// on port 443";
export const CHECK_SCHEME = "Check that the proxy URL's scheme and port fit the proxy, and that it serves this machine";

export function proxyError(proxy: ProxyAddress, words: string, cause?: unknown): Error {
  const message = `the proxy ${proxy.label} ${words}`;
  return cause === undefined ? new Error(message) : explained(cause, message);
}

export function loginCure(proxy: ProxyAddress): string {
  return proxy.login()
    ? 'Check the user name and password in the proxy URL'
    : `Put a login in the proxy URL, as in ${proxy.label.replace('//', '//user:password@')}`;
}

/** For a tunnel that is not open in time. A proxy answers only once it has reached the broker, so either may be at fault. */
export function stalledCure(proxy: ProxyAddress): string {
  return `Check that ${proxy.label} is a working proxy of that kind, and that it can reach the broker`;
}
