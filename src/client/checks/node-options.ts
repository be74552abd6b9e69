/** The checks of the options that only Node can use. */
import { isSecure } from '../../base/broker-url.js';
import { invalidArgument } from '../../base/error.js';
import { TLS_OPTION_NAMES, type TlsOptions } from '../../base/network-options.js';
import { NO_PROXY_FOR_UNIX, parseProxyUrl, type ProxyAddress } from '../../base/proxy-url.js';
import type { Endpoint } from '../../connection/settings.js';
import { fields } from './names.js';
import * as check from './values.js';

export function tlsOf(value: unknown): TlsOptions {
  if (value === true)
    throw invalidArgument('tls must be an object of options: it is mqtts:// or wss:// that turns TLS on');
  const options = fields(value, 'the options of tls', TLS_OPTION_NAMES);
  check.flag(options.rejectUnauthorized, 'tls.rejectUnauthorized');
  check.text(options.servername, 'tls.servername');
  return Object.fromEntries(Object.entries(options).filter(([, each]) => each !== undefined));
}

/** Whoever gives `tls` believes that the link is encrypted. */
export function refuseUnusedTls({ address, tls = {}, isTlsForOthers }: Endpoint): void {
  if (isSecure(address) || isTlsForOthers || Object.values(tls).every((value) => value === undefined)) return;
  throw invalidArgument(
    `the tls option would not be used, since ${address.label} is not encrypted. ` +
      'Start the URL with mqtts:// or wss://, or leave tls out',
  );
}

export function proxyOf(value: unknown, dial: unknown, endpoints: readonly Endpoint[]): ProxyAddress | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'string' && Object.prototype.toString.call(value) !== '[object URL]') {
    throw check.wrong('proxy', "a URL, such as 'http://proxy.example:3128'", value);
  }
  if (dial !== undefined) throw invalidArgument('proxy and dial both replace the TCP connect: give only one of them');
  if (endpoints.some(({ address }) => address.scheme === 'unix')) throw invalidArgument(NO_PROXY_FOR_UNIX);
  return parseProxyUrl(value as string | URL);
}

export function headersOf(value: unknown): Record<string, string> {
  if (typeof value !== 'object' || value === null || Symbol.iterator in value) {
    throw check.wrong('headers', 'a plain object of strings', value);
  }
  const headers = Object.entries(value as Record<string, unknown>).filter(([, each]) => each !== undefined);
  for (const [name, each] of headers) {
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name))
      throw invalidArgument('a name in headers holds a character that HTTP forbids');
    if (typeof each !== 'string' || /[^\t -~\x80-\xff]/.test(each)) {
      throw invalidArgument(`headers[${check.quoted(name)}] must be a string of one line, in Latin-1`);
    }
  }
  return Object.fromEntries(headers) as Record<string, string>;
}
