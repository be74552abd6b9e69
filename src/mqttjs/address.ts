/** From a URL to MQTT.js's options, and from those to the URLs of brokers. React Native has no `URL` that could do it. */
import { invalid, unsupported } from './errors.js';
import { homeUrl, isBrowser } from './host.js';
import type { MqttProtocol, Options } from './option-types.js';

const URL_PARTS = /^([a-z][a-z\d+]*):\/\/(?:([^/?#]*)@)?(\[[^\]@]*\]|[^:/?#@]*)(?::(\d*))?(\/[^?#]*)?(?:\?([^#]*))?$/i;
const PLAIN = ['mqtt', 'tcp', 'ws'];
const SECURE = ['mqtts', 'ssl', 'tls', 'wss'];
const PORTS = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 };

type Scheme = keyof typeof PORTS;

/** Its errors quote no part of the URL, which may hold a password. */
export function optionsOfUrl(url: string): Options {
  if (!url.includes('://')) throw invalid('Missing protocol: start the URL with mqtt://, mqtts://, ws:// or wss://');
  const parts: (string | undefined)[] = URL_PARTS.exec(url.trim()) ?? [];
  const [, protocol, auth, host = '', port, path = '', query] = parts;
  const isWebSocket = protocol?.toLowerCase().startsWith('ws');
  // An unescaped / or ? in a password ends the host early, and the user's name would be dialled.
  const hasStrayAt = (port !== undefined && path.includes('@')) || /^[^=]*@/.test(query ?? '');
  if (!protocol || hasStrayAt) {
    throw invalid('The broker URL cannot be read. Pass a user name or password in it through encodeURIComponent()');
  }
  return {
    protocol: protocol.toLowerCase() as MqttProtocol,
    host: host.replace(/^\[|\]$/g, ''),
    ...(port && { port: Number(port) }),
    ...(auth && { auth: decoded(auth) }),
    ...((isWebSocket === true || host === '') && { path: (path || '/') + (query ? `?${query}` : '') }),
    query: Object.fromEntries(query?.split('&').map((pair) => splitAt('=', pair).map(decoded)) ?? []) as Record<
      string,
      string
    >,
  };
}

/** Fills in the protocol as it will be used, and the host and port if there are none. */
export function completeAddress(options: Options): void {
  const home = optionsOfUrl(homeUrl());
  const protocol = options.protocol?.replace(/:$/, '') ?? options.defaultProtocol ?? home.protocol ?? 'mqtt';
  if (protocol.endsWith('+unix')) options.unixSocket = true;
  const scheme = (options.protocol = schemeOf(protocol.replace('+unix', ''), options));
  if (options.unixSocket) return;
  if (!options.host && !options.hostname) options.port ??= home.port;
  options.host ||= options.hostname ?? home.host;
  options.port ??= PORTS[scheme];
  // Programs read and set both names, so a change of either must count.
  if (options.hostname) return;
  const set = (host: string): string => (options.host = host);
  Object.defineProperty(options, 'hostname', { get: () => options.host, set, enumerable: false, configurable: true });
}

/** They have no path, since a WebSocket's is read for each attempt. */
export function brokersOf(options: Options): string[] {
  const { protocol = 'mqtt', hostname, host, port, servers, path } = options;
  if (options.unixSocket) {
    if (schemeOf(protocol, options) !== 'mqtt') throw unsupported(`${protocol} on a unixSocket`, 'use mqtt+unix://');
    return [`unix://${path ?? ''}`];
  }
  return (servers?.length ? servers : [{ host: hostname ?? host ?? '', port, protocol }]).map((server) => {
    const scheme = schemeOf(server.protocol ?? protocol, options);
    const name = server.host.includes(':') && !server.host.startsWith('[') ? `[${server.host}]` : server.host;
    return `${scheme}://${name}:${server.port || PORTS[scheme]}`;
  });
}

export function webSocketUrl(broker: string, { path }: Options): string {
  return broker.replace(/^(\w+:\/\/[^/]*).*/, '$1') + (path?.startsWith('/') ? path : `/${path ?? ''}`);
}

/** The text before the first `separator`, and the rest if there is one. */
export function splitAt(separator: string, text: string): string[] {
  const at = text.indexOf(separator);
  return at < 0 ? [text] : [text.slice(0, at), text.slice(at + 1)];
}

/** MQTT.js falls back to plain TCP for a protocol that it does not know, `https` too. */
function schemeOf(protocol: string, { cert, key, forceNativeWebSocket }: Options): Scheme {
  if (![...PLAIN, ...SECURE].includes(protocol))
    throw unsupported(`the protocol ${protocol}`, 'use mqtt, mqtts, ws or wss');
  const isSecure = SECURE.includes(protocol) || Boolean(cert && key);
  return `${protocol.startsWith('ws') || isBrowser || forceNativeWebSocket ? 'ws' : 'mqtt'}${isSecure ? 's' : ''}`;
}

/** A % that starts no escape stands for itself. */
function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
