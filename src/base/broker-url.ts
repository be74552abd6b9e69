import { invalidArgument } from './error.js';
import { quoted } from './text.js';

/** A broker URL, taken apart. */
export interface BrokerAddress {
  readonly scheme: 'mqtt' | 'mqtts' | 'ws' | 'wss' | 'unix';
  /** An IPv6 address has no brackets. Empty for a Unix socket. */
  readonly host: string;
  /** 0 for a Unix socket. */
  readonly port: number;
  /** A WebSocket's path and query, or a Unix socket's path. Otherwise empty. */
  readonly path: string;
  readonly username?: string;
  readonly password?: string;
  /** The URL without credentials or query: safe to log. */
  readonly label: string;
}

type Scheme = BrokerAddress['scheme'];
type NetworkScheme = Exclude<Scheme, 'unix'>;
type Credentials = Pick<BrokerAddress, 'username' | 'password'>;

const SCHEMES = new Map<string, Scheme>([
  ['mqtt', 'mqtt'],
  ['tcp', 'mqtt'],
  ['mqtts', 'mqtts'],
  ['ssl', 'mqtts'],
  ['tls', 'mqtts'],
  ['mqtt+ssl', 'mqtts'],
  ['ws', 'ws'],
  ['wss', 'wss'],
  ['unix', 'unix'],
]);
const DEFAULT_PORTS = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 };
const SCHEME = /^([a-z][a-z\d+.-]*):\/\//i;
const AT_ONLY_IN_QUERY_VALUES = /^[^?@]*\?[\w.-]+=/;
/** DNS allows 253. The time that `URL` takes for an international name grows with the square of its length. */
const LONGEST_HOST = 1024;
const EXAMPLE = 'such as mqtt://localhost:1883';
const ESCAPE_ADVICE =
  'Pass a user name or password through encodeURIComponent(), or use the username and password options';

export function isSecure({ scheme }: BrokerAddress): boolean {
  return scheme === 'mqtts' || scheme === 'wss';
}

export function isWebSocket({ scheme }: Pick<BrokerAddress, 'scheme'>): boolean {
  return scheme === 'ws' || scheme === 'wss';
}

export function hostAndPort(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Splits at each comma that a `scheme://` follows. Other commas may belong to a password or a query. */
export function splitBrokerUrls(text: string): string[] {
  return text.split(/,(?=\s*[a-z][a-z\d+.-]*:\/\/)/i).map((url) => url.trim());
}

/** Throws `'invalid-argument'`. Its errors quote only a scheme or a host: any other part may hold a secret. */
export function parseBrokerUrl(url: string | URL): BrokerAddress {
  const text = String(url).trim();
  if (text === '') throw invalidArgument(`The broker URL is empty. Give one ${EXAMPLE}`);
  if (/\p{Cc}/u.test(text)) throw invalidArgument('The broker URL holds a line break or another control character');

  const [prefix = '', schemeName = 'mqtt'] = SCHEME.exec(text) ?? [];
  const scheme = schemeNamed(schemeName.toLowerCase());
  const afterScheme = text.slice(prefix.length);
  if (scheme === 'unix') return unixAddress(afterScheme);
  if (prefix === '') refuseMistypedScheme(text);

  const authorityEnd = afterScheme.search(/[/?#]|$/);
  const authority = afterScheme.slice(0, authorityEnd);
  const rest = afterScheme.slice(authorityEnd);
  // An unescaped / ? or # ends the authority early, and would pass a piece of the password off as a host or a port.
  const mayHoldAt = isWebSocket({ scheme }) && (!authority.includes(':') || AT_ONLY_IN_QUERY_VALUES.test(rest));
  if (rest.includes('@') && !mayHoldAt)
    throw invalidArgument(`The broker URL has an @ after a /, ? or #. ${ESCAPE_ADVICE}`);

  const at = authority.lastIndexOf('@');
  const { host, port = DEFAULT_PORTS[scheme] } = parseEndpoint(authority.slice(at + 1), !rest.includes('@'));
  return networkAddress(
    scheme,
    host,
    port,
    parsePath(scheme, rest),
    parseCredentials(authority.slice(0, Math.max(at, 0))),
  );
}

/**
 * Where a Server Reference points: the first of its space-separated references that is safe to follow.
 * What a reference leaves out, and the credentials always, come from `from`.
 */
export function redirectTarget(from: BrokerAddress, serverReference: string): BrokerAddress | undefined {
  for (const reference of serverReference.split(/\s+/)) {
    const target = resolveReference(from, reference);
    if (target && (isSecure(target) || !isSecure(from))) return target;
  }
  return undefined;
}

function resolveReference(from: BrokerAddress, reference: string): BrokerAddress | undefined {
  try {
    const { scheme, host, port, path } = SCHEME.test(reference)
      ? parseBrokerUrl(reference)
      : { ...from, ...parseEndpoint(reference, true) };
    return scheme === 'unix' ? undefined : networkAddress(scheme, host, port, path, from);
  } catch {
    return undefined;
  }
}

function networkAddress(
  scheme: NetworkScheme,
  host: string,
  port: number,
  path: string,
  login: Credentials,
): BrokerAddress {
  const shownPath = path.replace(/\?.*/s, '').replace(/^\/$/, '');
  return {
    scheme,
    host,
    port,
    path,
    ...(login.username !== undefined && { username: login.username }),
    ...(login.password !== undefined && { password: login.password }),
    label: `${scheme}://${hostAndPort(host, port)}${shownPath}`,
  };
}

function unixAddress(path: string): BrokerAddress {
  if (!/^\/[^?#]+$/.test(path)) {
    throw invalidArgument(
      'A unix:// broker URL takes an absolute path and nothing else, such as unix:///run/mqtt.sock',
    );
  }
  return { scheme: 'unix', host: '', port: 0, path: decode(path, 'socket path'), label: `unix://${path}` };
}

function schemeNamed(name: string): Scheme {
  const scheme = SCHEMES.get(name);
  if (scheme) return scheme;
  const cure = /^https?$/.test(name)
    ? `For MQTT over WebSocket, write ${name.replace('http', 'ws')}://`
    : 'Use mqtt://, mqtts://, ws://, wss:// or unix://';
  throw invalidArgument(`The broker URL has the unknown scheme ${name}://. ${cure}`);
}

function refuseMistypedScheme(text: string): void {
  if (/^["'`]/.test(text)) throw invalidArgument('The broker URL starts with a quotation mark. Remove the quotes');
  if (text.startsWith('/')) {
    throw invalidArgument(
      `The broker URL is only a path. Give a host, ${EXAMPLE}, or a socket, such as unix:///run/mqtt.sock`,
    );
  }
  const name = /^([a-z+]+)(:\/|\/\/|;\/\/)/i.exec(text)?.[1].toLowerCase();
  if (name !== undefined && SCHEMES.has(name)) throw invalidArgument(`The broker URL must start with ${name}://`);
}

function parseEndpoint(text: string, mayQuote: boolean): { host: string; port?: number } {
  if (text.includes(',')) {
    throw invalidArgument('The broker URL has a comma in its host. Give each broker its scheme: mqtt://a,mqtt://b');
  }
  const match = /^(\[[^\]]*\]|[^:]*)(?::([^:]*))?$/.exec(text);
  if (!match) {
    throw invalidArgument('The broker URL has too many colons. An IPv6 address goes in brackets: mqtt://[::1]:1883');
  }
  const [, hostText, portText = ''] = match;
  if (hostText === '') throw invalidArgument(`The broker URL has no host. Give one, ${EXAMPLE}`);
  if (/^\d+$/.test(hostText))
    throw invalidArgument(`The broker URL has a number for its host. Give a host, ${EXAMPLE}`);
  if (hostText.length > LONGEST_HOST) throw invalidArgument(`The broker URL's host is too long. Give one ${EXAMPLE}`);
  const host = normalizeHost(hostText);
  const shown = mayQuote ? ` ${quoted(hostText)}` : '';
  if (host === undefined)
    throw invalidArgument(`The broker URL's host${shown} is neither a host name nor an IP address`);
  if (portText === '') return { host };

  const port = /^\d+$/.test(portText) ? Number(portText) : 0;
  if (port < 1 || port > 65_535) {
    throw invalidArgument(`The port after the broker URL's host${shown} must be a number from 1 to 65535`);
  }
  return { host, port };
}

function normalizeHost(text: string): string | undefined {
  // URL knows international names and IPv6, but not an IPv6 zone, and it would read `\` and `@` as delimiters.
  const zoned = /^(\[[^%]+)%(?:25)?([\w.-]+)\]$/.exec(text);
  if (/[\\@/?#]/.test(text)) return undefined;
  try {
    const bare = zoned ? `${zoned[1]}]` : text;
    const hostname = canParseUrls() ? new URL(`ws://${bare}`).hostname : bare.toLowerCase();
    if (/^\[[\da-f:.]+\]$/.test(hostname)) return hostname.slice(1, -1) + (zoned ? `%${zoned[2]}` : '');
    return /^\w[\w.-]*$/.test(hostname) ? hostname : undefined;
  } catch {
    return undefined;
  }
}

function parsePath(scheme: NetworkScheme, rest: string): string {
  if (!isWebSocket({ scheme })) {
    if (rest === '' || rest === '/') return '';
    const webScheme = scheme === 'mqtt' ? 'ws' : 'wss';
    throw invalidArgument(
      `A ${scheme}:// broker URL takes no path or query. For a WebSocket, write ${webScheme}://; settings go in the options`,
    );
  }
  if (rest.includes('#'))
    throw invalidArgument('The broker URL has a #, which a WebSocket cannot send. Write it as %23');
  if (!canParseUrls()) return rest.replace(/^\/?/, '/').replace(/[^!-~]+/g, encodeURIComponent);
  const { pathname, search } = new URL(`ws://host${rest}`);
  return pathname + search;
}

/** React Native's `URL` throws or gives '' for the parts of a ws:// URL. Host and path are then taken as they are written. */
function canParseUrls(): boolean {
  try {
    return new URL('ws://A').hostname === 'a';
  } catch {
    return false;
  }
}

function parseCredentials(text: string): Credentials {
  const colon = text.search(/:|$/);
  return {
    username: decode(text.slice(0, colon), 'user name') || undefined,
    password: decode(text.slice(colon + 1), 'password') || undefined,
  };
}

function decode(text: string, part: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalidArgument(`The broker URL's ${part} has a % that starts no valid escape. Write a percent sign as %25`);
  }
}
