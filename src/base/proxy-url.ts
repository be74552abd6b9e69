import { hostAndPort } from './broker-url.js';
import { invalidArgument } from './error.js';

export interface ProxyLogin {
  readonly username: string;
  readonly password: string;
}

/** A proxy URL, taken apart. */
export interface ProxyAddress {
  readonly scheme: 'http' | 'https' | 'socks5' | 'socks5h';
  /** An IPv6 address has no brackets. */
  readonly host: string;
  readonly port: number;
  /** The URL without its login: safe to log. */
  readonly label: string;
  /** A function, so that printing the client's settings cannot show the password. */
  login(): ProxyLogin | undefined;
}

type Scheme = ProxyAddress['scheme'];

export const NO_PROXY_FOR_UNIX = 'a proxy cannot reach a unix:// broker, which is on this machine. Leave proxy out';

const DEFAULT_PORTS = { http: 80, https: 443, socks5: 1080, socks5h: 1080 };
const EXAMPLE = 'such as http://proxy.example:3128';
/** SOCKS gives the length of each in one byte (RFC 1929). */
const MOST_SOCKS_LOGIN_BYTES = 255;

/** Throws `'invalid-argument'`. Its errors quote nothing: in a malformed URL, any part may be the password. */
export function parseProxyUrl(url: string | URL): ProxyAddress {
  const text = String(url).trim();
  if (text === '') throw invalidArgument(`The proxy URL is empty. Give one, ${EXAMPLE}, or leave proxy out`);
  if (/\p{Cc}/u.test(text)) throw invalidArgument('The proxy URL holds a line break or another control character');
  const prefix = /^(https?|socks5h?):\/\//i.exec(text);
  if (!prefix) {
    throw invalidArgument(`The proxy URL must start with http://, https://, socks5:// or socks5h://, ${EXAMPLE}`);
  }
  const scheme = prefix[1].toLowerCase() as Scheme;
  const authority = text.slice(prefix[0].length).replace(/\/$/, '');
  if (/[/?#]/.test(authority)) {
    throw invalidArgument('The proxy URL takes no path or query. In its login, write / as %2F, ? as %3F and # as %23');
  }
  const at = authority.lastIndexOf('@');
  const { host, port = DEFAULT_PORTS[scheme] } = parseEndpoint(authority.slice(at + 1));
  const login = at > 0 ? parseLogin(authority.slice(0, at), scheme) : undefined;
  return { scheme, host, port, label: `${scheme}://${hostAndPort(host, port)}`, login: () => login };
}

export function isSocks({ scheme }: Pick<ProxyAddress, 'scheme'>): boolean {
  return scheme === 'socks5' || scheme === 'socks5h';
}

function parseEndpoint(text: string): { host: string; port: number | undefined } {
  const [, name = '', digits = ''] = /^(\[[^\]]+\]|[^:\\,\s]+)(?::(\d+))?$/.exec(text) ?? [];
  const port = digits === '' ? undefined : Number(digits);
  // URL would read a lone number, which is a port without its host, as an IPv4 address.
  if (/^\d+$/.test(name) || !URL.canParse(`http://${name}`) || port === 0 || (port ?? 0) > 65_535) {
    throw invalidArgument(
      `The proxy URL needs a host, and may have a port from 1 to 65535, ${EXAMPLE} or socks5://user:password@[::1]:1080`,
    );
  }
  return { host: new URL(`http://${name}`).hostname.replace(/^\[|\]$/g, ''), port };
}

function parseLogin(text: string, scheme: Scheme): ProxyLogin {
  const colon = text.search(/:|$/);
  const [username, password] = [text.slice(0, colon), text.slice(colon + 1)].map(decode);
  if (isSocks({ scheme })) {
    if ([username, password].some((part) => new TextEncoder().encode(part).length > MOST_SOCKS_LOGIN_BYTES)) {
      throw invalidArgument("The proxy URL's login is too long: SOCKS takes 255 bytes each for the name and password");
    }
  } else if (username.includes(':')) {
    throw invalidArgument("The proxy URL's user name holds a colon, which HTTP forbids. Write user:password@host");
  }
  return { username, password };
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalidArgument("The proxy URL's login has a % that starts no valid escape. Write a percent sign as %25");
  }
}
