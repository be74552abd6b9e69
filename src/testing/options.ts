import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { invalidArgument } from '../base/error.js';
import { MAX_PACKET_BYTES, type ProtocolVersion, type QoS } from '../wire/packets.js';
import { MiB } from './bounds.js';
import { checkInteger, checkRecord, checkText, isRecord, wrong } from './checks.js';
import { stderrLogger } from './log.js';
import type { BrokerLimits, BrokerLogger } from './types.js';

export type Limits = Required<Omit<BrokerLimits, 'keepAliveSeconds'>> & Pick<BrokerLimits, 'keepAliveSeconds'>;

export interface TlsSettings {
  cert: string;
  key: string;
  ca: string[] | undefined;
  usernameField: string;
}

export interface Settings {
  host: string;
  port: number;
  wsPort: number;
  tls: TlsSettings | undefined;
  /** A path, or contents that are yet to be checked. */
  auth: string | object | undefined;
  limits: Limits;
  protocolVersions: ProtocolVersion[];
  logger: BrokerLogger | undefined;
}

const DEFAULT_LIMITS: Limits = {
  receiveMaximum: 65_535,
  maximumQos: 2,
  maxPacketBytes: 16 * MiB,
  topicAliasMaximum: 64,
  keepAliveSeconds: undefined,
  retainAvailable: true,
  maxQueuedMessages: 100_000,
  maxQueuedBytes: 64 * MiB,
};

/** Checks the options of `startBroker` and fills in the defaults. */
export function completeOptions(options: unknown): Settings {
  const known = ['host', 'port', 'wsPort', 'tls', 'auth', 'limits', 'protocolVersions', 'logger'];
  const given = checkRecord("startBroker's argument", options, known);
  const { host = '127.0.0.1', port = 0, wsPort = 0, tls, auth, limits = {}, logger = stderrLogger } = given;
  if (port !== 0 && port === wsPort) throw invalidArgument('port and wsPort must differ: leave one out');
  return {
    host: checkText('host', host).replace(/^\[(.+)\]$/, '$1'),
    port: checkInteger('port', port, 0, 65_535),
    wsPort: checkInteger('wsPort', wsPort, 0, 65_535),
    tls: tls === undefined ? undefined : completeTls(tls),
    auth: checkAuth(auth),
    limits: completeLimits(limits),
    protocolVersions: checkVersions(given.protocolVersions),
    logger: checkLogger(logger),
  };
}

function completeLimits(limits: unknown): Limits {
  const given = checkRecord('limits', limits, Object.keys(DEFAULT_LIMITS));
  const pick = (name: keyof Limits): unknown => (given[name] === undefined ? DEFAULT_LIMITS[name] : given[name]);
  const integer = (name: keyof Limits, min: number, max: number): number =>
    checkInteger(`limits.${name}`, pick(name), min, max);
  const retainAvailable = pick('retainAvailable');
  if (typeof retainAvailable !== 'boolean') throw wrong('limits.retainAvailable', 'true or false', retainAvailable);
  return {
    receiveMaximum: integer('receiveMaximum', 1, 65_535),
    maximumQos: integer('maximumQos', 0, 2) as QoS,
    maxPacketBytes: integer('maxPacketBytes', 1, MAX_PACKET_BYTES),
    topicAliasMaximum: integer('topicAliasMaximum', 0, 65_535),
    keepAliveSeconds: given.keepAliveSeconds === undefined ? undefined : integer('keepAliveSeconds', 0, 65_535),
    retainAvailable,
    maxQueuedMessages: integer('maxQueuedMessages', 0, Number.MAX_SAFE_INTEGER),
    maxQueuedBytes: integer('maxQueuedBytes', 1, Number.MAX_SAFE_INTEGER),
  };
}

function checkVersions(versions: unknown = [4, 5]): ProtocolVersion[] {
  const name = 'protocolVersions';
  if (!Array.isArray(versions)) throw wrong(name, 'a list of 4 (MQTT 3.1.1), 5 or both', versions);
  if (versions.length === 0) throw invalidArgument(`${name} is empty: list 4 (MQTT 3.1.1), 5 or both`);
  const checked = Array.from(versions, (version, index) => checkInteger(`${name}[${index}]`, version, 4, 5));
  return [...new Set(checked as ProtocolVersion[])];
}

function completeTls(tls: unknown): TlsSettings {
  const { cert, key, ca, usernameField = 'CN' } = checkRecord('tls', tls, ['cert', 'key', 'ca', 'usernameField']);
  const authorities: unknown[] = Array.isArray(ca) && ca.length > 0 ? ca : [ca];
  return {
    cert: checkPem('tls.cert', cert, 'CERTIFICATE'),
    key: checkPem('tls.key', key, 'PRIVATE KEY'),
    ca: ca === undefined ? undefined : authorities.map((authority) => checkPem('tls.ca', authority, 'CERTIFICATE')),
    usernameField: checkText('tls.usernameField', usernameField),
  };
}

function checkPem(name: string, value: unknown, label: string): string {
  const text = ArrayBuffer.isView(value) ? legacyHookDecode(value) : value;
  if (typeof text !== 'string') throw wrong(name, 'PEM contents, as a string or as bytes', value);
  if (text.includes(`${label}-----`)) return text;
  throw invalidArgument(`${name} holds no PEM ${label.toLowerCase()}: pass the contents of the file, not its path`);
}

function checkAuth(auth: unknown): Settings['auth'] {
  // An error about a path repeats it, and this would hold passwords.
  if (typeof auth === 'string' && /\n|"authentication"/.test(auth)) {
    throw invalidArgument("auth is the text of an auth file: give the file's path, or its contents as an object");
  }
  if (auth === undefined || isRecord(auth) || (typeof auth === 'string' && auth !== '')) return auth;
  throw wrong('auth', 'the path of an auth file as a string, or its contents as a plain object', auth);
}

function checkLogger(logger: unknown): BrokerLogger | undefined {
  if (logger === false) return undefined;
  const methods = logger as Partial<BrokerLogger> | null;
  const levels = ['debug', 'info', 'warn', 'error'] as const;
  if (levels.every((level) => typeof methods?.[level] === 'function')) return logger as BrokerLogger;
  throw wrong('logger', 'false, or an object with the methods debug, info, warn and error', logger);
}
