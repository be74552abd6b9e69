/** Turns the flags that say where to connect, as whom and with what session, into the client's options. */
import { isIPv6 } from 'node:net';
import type { ClientOptions, QoS, TlsOptions } from '../index.js';
import { Failure } from './failure.js';
import type { ClientFlags, LoginFlags } from './flags.js';
import { readTlsFiles } from './tls-files.js';
import { willOf, type WillFlags } from './will.js';

interface Broker {
  url: string;
  username?: string;
  password?: string;
}

interface Place {
  host?: string;
  port?: number | string;
  secure?: boolean;
  username?: string;
  password?: string;
  topic?: string;
}

/** Five bytes short of the largest packet: some brokers refuse a client that announces more. */
const LARGEST_PACKET_BYTES = 268_435_455;
/** A session that outlives a broken link keeps QoS 2 from doubling, and a reply from getting lost. */
const RUN_SESSION_SECONDS = 300;
const TLS_PORT = 8883;
const TLS_SCHEME = /(^|,)\s*(mqtts|ssl|tls|mqtt\+ssl|wss):\/\//i;
const TOPIC_URL = /^(mqtts?):\/\/(?:([^/:]*)(?::([^/]*))?@)?(\[[^\]/]+\]|[^/:@]+)(?::(\d+))?(?:\/(.*))?$/is;

export function topicsOf({ url, topic = [] }: ClientFlags): string[] {
  const inUrl = url === undefined ? undefined : placeIn(url).topic;
  const topics = [...new Set(inUrl === undefined ? topic : [inUrl, ...topic])];
  if (topics.includes('')) throw new Failure('the topic is empty');
  return topics;
}

/** The one topic to which `command` publishes. */
export function topicOf(command: string, flags: ClientFlags): string {
  const topics = topicsOf(flags);
  if (topics.length !== 1)
    throw new Failure(`${command} ${topics.length === 0 ? 'needs a topic: -t' : 'takes one topic'}`);
  if (/[+#]/.test(topics[0])) throw new Failure(`cannot publish to "${topics[0]}": + and # are only for subscribing`);
  return topics[0];
}

/** A message that is worth a store is worth an acknowledgement. */
export function qosOf({ qos, store }: ClientFlags): QoS {
  return qos ?? (store === undefined ? 0 : 1);
}

export function resumesSession({ disableCleanSession = false, store }: ClientFlags): boolean {
  return disableCleanSession || store !== undefined;
}

/** Whether no session was asked for, so that the one of `withRunSession` ends with the run. */
export function endsSession(flags: ClientFlags): boolean {
  return !resumesSession(flags) && flags.sessionExpiry === undefined;
}

export function withRunSession(options: ClientOptions, flags: ClientFlags): ClientOptions {
  return endsSession(flags) ? { ...options, sessionExpirySeconds: RUN_SESSION_SECONDS } : options;
}

export async function clientOptions(flags: ClientFlags & WillFlags): Promise<ClientOptions> {
  const { id, store, sessionExpiry } = flags;
  const resumes = resumesSession(flags);
  if (resumes && id === undefined) {
    throw new Failure(`${store === undefined ? '-c' : '--store'} needs -i: a session is found again by its client id`);
  }
  if (sessionExpiry !== undefined && flags.protocolVersion === 4) {
    throw new Failure('-x needs MQTT 5. On 3.1.1 the broker keeps a session for ever with -c, and else not at all');
  }
  return {
    ...(await loginOptions(flags.broker?.map((url) => ({ url })) ?? [brokerOf(flags)], flags)),
    will: willOf(flags),
    cleanStart: !resumes,
    sessionExpirySeconds: sessionExpiry ?? (resumes ? Infinity : 0),
    store: store === undefined ? undefined : (await import('../store/index.js')).diskStore(store),
  };
}

export async function loginOptions(brokers: Broker[], flags: LoginFlags): Promise<ClientOptions> {
  return {
    brokers,
    clientId: flags.id,
    username: flags.username,
    password: flags.pw,
    keepAliveSeconds: flags.keepalive,
    protocolVersion: flags.protocolVersion,
    // A broker discards, without a word, what is larger than the client says that it takes.
    maxPacketBytes: LARGEST_PACKET_BYTES,
    tls: await tlsOptions(brokers, flags),
    proxy: flags.proxy,
  };
}

async function tlsOptions(brokers: Broker[], flags: LoginFlags): Promise<TlsOptions | undefined> {
  const given = (['cafile', 'cert', 'key', 'insecure'] as const).find((name) => flags[name] !== undefined);
  if (given === undefined) return undefined;
  // Whoever gives these expects encryption, and must not get a plain link without a word.
  if (!brokers.some(({ url }) => TLS_SCHEME.test(url))) {
    const cure = given === 'insecure' ? 'Give --cafile, or an mqtts:// or wss:// URL' : 'Use mqtts:// or wss://';
    throw new Failure(`--${given} is for TLS, and the broker would be reached without it. ${cure}`);
  }
  const files = await readTlsFiles(flags);
  return flags.insecure ? { ...files, checkServerIdentity: () => undefined } : files;
}

/** As in Mosquitto's clients, a certificate file or the TLS port turns TLS on. */
function brokerOf(flags: ClientFlags): Broker {
  const place: Place = flags.url === undefined ? { host: flags.host, port: flags.port } : placeIn(flags.url);
  const hasFiles = (flags.cafile ?? flags.cert ?? flags.key) !== undefined;
  const secure = place.secure === true || hasFiles || Number(place.port) === TLS_PORT;
  const port = place.port === undefined ? '' : `:${place.port}`;
  const url = `${secure ? 'mqtts' : 'mqtt'}://${hostOf(place.host ?? 'localhost')}${port}`;
  return { url, username: place.username, password: place.password };
}

function hostOf(host: string): string {
  if (isIPv6(host)) return `[${host}]`;
  if (/^\[[^\]]+\]$|^[^:/@?#,]+$/.test(host)) return host;
  throw new Failure('-h takes only a host name or an address. A port goes after -p, and a URL after --broker');
}

/** Nothing is percent-decoded, as in Mosquitto's clients: `#` and `?` are part of the topic. */
function placeIn(url: string): Place {
  const match = TOPIC_URL.exec(url.trimStart());
  if (!match) throw new Failure('-L takes mqtt[s]://[user[:password]@]host[:port]/topic. Other URLs go after --broker');
  const [, scheme, username, password, host, port, topic] = match as (string | undefined)[];
  return { secure: scheme?.toLowerCase() === 'mqtts', username, password, host, port, topic: topic || undefined };
}
