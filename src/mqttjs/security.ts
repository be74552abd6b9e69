/** The TLS options and the headers for one broker. MQTT.js passes its options on to Node, so each is either used or refused. */
import type * as holdfast from '../core.js';
import { brokersOf } from './address.js';
import { invalid } from './errors.js';
import { asBuffer, isBrowser } from './host.js';
import type { Options } from './option-types.js';
import { refuse } from './options.js';

/** Whoever gives one of these believes that the link is encrypted. Frameworks set the others on any link. */
const SECRETS = ['ca', 'cert', 'key', 'pfx', 'secureContext', 'pskCallback'] as const;
const TLS_OPTIONS = [
  ...SECRETS,
  ...(['passphrase', 'crl', 'servername', 'ALPNProtocols', 'rejectUnauthorized', 'checkServerIdentity'] as const),
  ...(['allowPartialTrustChain', 'minVersion', 'maxVersion', 'ciphers', 'sigalgs', 'ecdhCurve', 'minDHSize'] as const),
  ...(['secureOptions', 'secureProtocol', 'session', 'enableTrace'] as const),
  ...(['clientCertEngine', 'privateKeyEngine', 'privateKeyIdentifier'] as const),
] as const;

/** The compiler refuses its use below if the list lacks one of the client's TLS options. */
type EveryTlsOption = keyof holdfast.TlsOptions extends (typeof TLS_OPTIONS)[number] ? holdfast.TlsOptions : never;

const USE_DIAL = 'open the socket yourself, with holdfast: { dial }';
const OF_SOCKET = {
  socket: USE_DIAL,
  lookup: USE_DIAL,
  localAddress: USE_DIAL,
  localPort: USE_DIAL,
  blockList: USE_DIAL,
  requestOCSP: 'the answer cannot be read. Use crl or checkServerIdentity',
};
const OF_WEBSOCKET = {
  ...OF_SOCKET,
  createConnection: USE_DIAL,
  socketPath: USE_DIAL,
  finishRequest: 'use wsOptions.headers',
  auth: 'put an Authorization header in wsOptions.headers',
};

interface WsOptions extends holdfast.TlsOptions {
  headers?: Record<string, string | number | string[] | undefined>;
  origin?: string;
}

/** Throws now what each attempt would. A URL that `transformWsUrl` has yet to return may be an encrypted one. */
export function checkSecurity(options: Options & { transformWsUrl?: unknown }): void {
  for (const url of brokersOf(options)) securityOf(options, options.transformWsUrl ? url.replace(/^ws:/, 'wss:') : url);
}

export function securityOf(options: Options, url: string): Pick<holdfast.Credentials, 'tls' | 'headers'> {
  if (isBrowser) return {};
  const isWebSocket = /^ws/i.test(url);
  const wsOptions: WsOptions = (isWebSocket ? options.wsOptions : undefined) ?? {};
  refuse(wsOptions, 'wsOptions.', OF_WEBSOCKET);
  const headers = isWebSocket ? headersOf(wsOptions) : undefined;
  if (isSecure(url)) {
    if (!isWebSocket) refuse(options, '', OF_SOCKET);
    return { headers, tls: tlsOf(options, wsOptions) };
  }
  const secret = SECRETS.find((name) => isGiven(wsOptions[name] ?? options[name]));
  if (!secret || (options.servers && brokersOf(options).some(isSecure))) return { headers };
  throw invalid(
    `${secret} would not be used, since the link is not encrypted. Use mqtts:// or wss://, or leave ${secret} out`,
  );
}

function isSecure(url: string): boolean {
  return /^(mqtts|wss):/i.test(url);
}

function tlsOf(options: Options, wsOptions: WsOptions): EveryTlsOption {
  const given = TLS_OPTIONS.map((name) => [name, wsOptions[name] ?? options[name]]).filter(([, value]) =>
    isGiven(value),
  );
  const tls = Object.fromEntries(given) as holdfast.TlsOptions;
  const protocols = tls.ALPNProtocols as Options['ALPNProtocols'];
  return {
    ...tls,
    ALPNProtocols: Array.isArray(protocols)
      ? protocols.map((name) => (typeof name === 'string' ? name : asBuffer(name).toString()))
      : protocols,
    // Nothing but false turns the check off: not 0, and not 'false'.
    rejectUnauthorized: tls.rejectUnauthorized === false ? false : undefined,
  };
}

function headersOf({ headers, origin }: WsOptions): Record<string, string> {
  const given = Object.entries({ Origin: origin, ...headers }).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([name, value]) => [name, [value].flat().join(', ')]));
}

/** An empty field of a form or an empty variable counts as not given. An empty list of authorities trusts none. */
function isGiven(value: unknown): boolean {
  return value !== undefined && value !== null && value !== '';
}
