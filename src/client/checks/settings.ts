import { invalidArgument, MqttError } from '../../base/error.js';
import { StderrLogger, type Logger } from '../../base/logger.js';
import type { Dial } from '../../base/network-options.js';
import { randomNumbers } from '../../base/random.js';
import { ABILITIES, connectObstacle } from '../../connection/attempt/versions.js';
import type { Authenticator, ConnectAttempt, ReconnectSettings, Settings } from '../../connection/settings.js';
import { MEMORY_BOUNDS } from '../../session/outbound/settlement.js';
import { STORE_MAKER, type StoreMaker } from '../../session/store.js';
import { MAX_PACKET_BYTES, MAX_PACKET_ID, NEVER_EXPIRES } from '../../wire/packets.js';
import type { ReconnectOptions } from '../options.js';
import { OBSERVE, type Observe } from '../telemetry.js';
import { ACK_MODES } from './calls.js';
import { CREDENTIALS, endpointsOf, isUrl, preparing } from './endpoints.js';
import { fields } from './names.js';
import { proxyOf } from './node-options.js';
import * as check from './values.js';

const MIB = 1024 * 1024;
const CLIENT_OPTIONS = [
  'brokers',
  'protocolVersion',
  'clientId',
  ...CREDENTIALS,
  'beforeConnect',
  'dial',
  'proxy',
  'authenticator',
  'will',
  'birth',
  'userProperties',
  'cleanStart',
  'sessionExpirySeconds',
  'keepAliveSeconds',
  'connectTimeoutMs',
  'ackTimeoutMs',
  'reconnect',
  'queue',
  'inbox',
  'ack',
  'verbatim',
  'receiveMaximum',
  'maxPacketBytes',
  'topicAliases',
  'store',
  'logger',
  'telemetry',
] as const;

export interface ClientSettings extends Settings {
  readonly logger: Logger | StderrLogger | undefined;
  readonly endSessionOnClose: boolean;
  readonly makeStore: StoreMaker | undefined;
  readonly observe: Observe | undefined;
}

/** Checks the client's options and fills in the defaults, once. */
export function settingsOf(value: unknown): ClientSettings {
  if (value === undefined)
    throw invalidArgument("a broker is needed: pass a URL such as 'mqtt://localhost', or options");
  const options = fields(isUrl(value) ? { brokers: value } : value, "the client's options", CLIENT_OPTIONS);
  const clientId = check.text(options.clientId, 'clientId');
  const isNamed = clientId !== undefined && clientId !== '';
  const makeStore = storeMakerOf(options.store, isNamed);
  const receiveMaximum = check.integer(options.receiveMaximum, 'receiveMaximum', 1, MAX_PACKET_ID);
  const inbox = inboxOf(options.inbox, receiveMaximum);
  const expiry = options.sessionExpirySeconds === Infinity ? NEVER_EXPIRES : options.sessionExpirySeconds;
  check.callback(options.beforeConnect, 'beforeConnect');
  check.callback(options.dial, 'dial');
  const beforeConnect = options.beforeConnect as ((attempt: ConnectAttempt) => unknown) | undefined;
  const endpoints = endpointsOf(options.brokers, options);
  const authenticator = authenticatorOf(options.authenticator);
  const ackTimeoutMs = check.milliseconds(options.ackTimeoutMs, 'ackTimeoutMs', 1) ?? 20_000;
  const protocolVersion = check.choice(options.protocolVersion, 'protocolVersion', [5, 4, 'auto'] as const) ?? 'auto';
  const bestVersion = protocolVersion === 'auto' ? 5 : protocolVersion;
  const obstacle = connectObstacle(bestVersion, { authenticator }, endpoints[0]);
  if (obstacle !== undefined) throw new MqttError('unsupported', obstacle);

  return {
    endpoints,
    protocolVersion,
    abilities: ABILITIES[bestVersion],
    clientId: clientId ?? randomId(23),
    isNamed,
    endSessionOnClose: !isNamed && expiry === undefined,
    prepare: beforeConnect && preparing(beforeConnect.bind(options)),
    dial: options.dial as Dial | undefined,
    proxy: proxyOf(options.proxy, options.dial, endpoints),
    authenticator,
    cleanStart: check.flag(options.cleanStart, 'cleanStart') ?? false,
    sessionExpirySeconds: check.integer(expiry, 'sessionExpirySeconds', 0, NEVER_EXPIRES) ?? (isNamed ? 3600 : 300),
    keepAliveSeconds: check.integer(options.keepAliveSeconds, 'keepAliveSeconds', 0, 65_535) ?? 30,
    connectTimeoutMs: check.milliseconds(options.connectTimeoutMs, 'connectTimeoutMs', 1) ?? 10_000,
    ackTimeoutMs,
    reconnect: reconnectOf(options.reconnect, ackTimeoutMs),
    queue: queueOf(options.queue, makeStore !== undefined),
    renewsCredentials:
      check.flag((options.reconnect as ReconnectOptions | undefined)?.renewCredentials, 'reconnect.renewCredentials') ??
      (beforeConnect !== undefined || authenticator !== undefined),
    inbox,
    ack: check.choice(options.ack, 'ack', ACK_MODES) ?? 'auto',
    verbatim: check.flag(options.verbatim, 'verbatim') ?? false,
    // Some brokers drop in silence what is past it, so it is as high as the inbox allows.
    receiveMaximum: receiveMaximum ?? Math.min(inbox.maxMessages, MAX_PACKET_ID),
    maxPacketBytes: check.integer(options.maxPacketBytes, 'maxPacketBytes', 1, MAX_PACKET_BYTES) ?? 64 * MIB,
    topicAliases: check.flag(options.topicAliases, 'topicAliases') ?? 'outbound',
    makeStore,
    logger: loggerOf(options.logger),
    observe: observeOf(options.telemetry),
  };
}

/** Letters and digits, which every broker must take in a client id [MQTT-3.1.3-5]. */
export function randomId(length: number): string {
  const alphabet = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ';
  return Array.from(randomNumbers(length), (n) => alphabet[n % alphabet.length]).join('');
}

function storeMakerOf(store: unknown, isNamed: boolean): StoreMaker | undefined {
  if (store === undefined) return undefined;
  const make = (store as Partial<Record<symbol, StoreMaker>> | null)?.[STORE_MAKER];
  if (!make) throw check.wrong('store', 'what diskStore(), indexedDbStore() or levelStore() returns', store);
  if (!isNamed) throw invalidArgument('a store needs a clientId, so that the next process resumes the same session');
  return make;
}

function observeOf(telemetry: unknown): Observe | undefined {
  const observe = (telemetry as { [OBSERVE]?: Observe } | null | undefined)?.[OBSERVE];
  if (telemetry === undefined || observe) return observe;
  throw check.wrong('telemetry', 'what openTelemetry() of holdfast-mqtt/otel returns', telemetry);
}

function reconnectOf(value: unknown, ackTimeoutMs: number): ReconnectSettings {
  if (value === false)
    throw invalidArgument('reconnect must be an object: to never reconnect, use { shouldRetry: () => false }');
  const names = [
    'minDelayMs',
    'maxDelayMs',
    'stableAfterMs',
    'suspectAfterMs',
    'failbackAfterMs',
    'shouldRetry',
    'chooseDelayMs',
    'renewCredentials',
    'followRedirects',
  ] as const;
  const options = fields(value, 'the options of reconnect', names);
  check.callback(options.shouldRetry, 'reconnect.shouldRetry');
  check.callback(options.chooseDelayMs, 'reconnect.chooseDelayMs');
  return {
    ...check.delays(options, 'reconnect', 500, 30_000),
    stableAfterMs: check.milliseconds(options.stableAfterMs, 'reconnect.stableAfterMs') ?? 10_000,
    suspectAfterMs:
      check.milliseconds(options.suspectAfterMs, 'reconnect.suspectAfterMs', 1) ?? Math.max(5_000, ackTimeoutMs / 4),
    failbackAfterMs: check.milliseconds(options.failbackAfterMs, 'reconnect.failbackAfterMs') ?? Infinity,
    shouldRetry: (options.shouldRetry as ReconnectSettings['shouldRetry'])?.bind(options),
    chooseDelayMs: (options.chooseDelayMs as ReconnectSettings['chooseDelayMs'])?.bind(options),
    followRedirects: check.flag(options.followRedirects, 'reconnect.followRedirects') ?? false,
  };
}

function queueOf(value: unknown, isStored: boolean): Settings['queue'] {
  const options = fields(value, 'the options of queue', [
    'maxMessages',
    'maxBytes',
    'whenFull',
    'poisonAfter',
    'maxInflight',
    'maxInflightQos2',
    'maxPerSecond',
    'maxRefusedPerHour',
    'requireSubscriber',
  ]);
  const defaults = isStored ? { maxMessages: Infinity, maxBytes: 1024 * MIB } : MEMORY_BOUNDS;
  return {
    maxMessages: check.integer(options.maxMessages, 'queue.maxMessages', 1, Infinity) ?? defaults.maxMessages,
    maxBytes: check.integer(options.maxBytes, 'queue.maxBytes', 1, Infinity) ?? defaults.maxBytes,
    whenFull: check.choice(options.whenFull, 'queue.whenFull', ['wait', 'reject', 'drop-oldest']) ?? 'wait',
    poisonAfter: check.integer(options.poisonAfter, 'queue.poisonAfter', 1, Infinity) ?? 5,
    maxInflight: check.integer(options.maxInflight, 'queue.maxInflight', 1, Infinity),
    maxInflightQos2: check.integer(options.maxInflightQos2, 'queue.maxInflightQos2', 1, Infinity),
    maxPerSecond: check.integer(options.maxPerSecond, 'queue.maxPerSecond', 1, Infinity) ?? Infinity,
    maxRefusedPerHour:
      check.integer(options.maxRefusedPerHour, 'queue.maxRefusedPerHour', 0, Infinity) ?? (isStored ? 10 : Infinity),
    requireSubscriber: check.flag(options.requireSubscriber, 'queue.requireSubscriber') ?? false,
  };
}

function inboxOf(value: unknown, receiveMaximum: number | undefined): Settings['inbox'] {
  const options = fields(value, 'the options of inbox', ['maxMessages', 'maxBytes', 'holdUnclaimedMs', 'pauseCalls']);
  const maxMessages = check.integer(options.maxMessages, 'inbox.maxMessages', 1, Infinity) ?? 10_000;
  return {
    maxMessages,
    overflowMessages: receiveMaximum ?? Math.min(256, maxMessages),
    maxBytes: check.integer(options.maxBytes, 'inbox.maxBytes', 1, Infinity) ?? 16 * MIB,
    holdUnclaimedMs: check.milliseconds(options.holdUnclaimedMs, 'inbox.holdUnclaimedMs') ?? 30_000,
    pauseCalls: check.flag(options.pauseCalls, 'inbox.pauseCalls') ?? false,
  };
}

/** It may be an instance with state of its own, so other names are let through. */
function authenticatorOf(value: unknown): Authenticator | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'object' || value === null) throw check.wrong('authenticator', 'an object', value);
  const given = value as Record<keyof Authenticator, unknown>;
  if (!check.text(given.method, 'authenticator.method')) {
    throw invalidArgument("authenticator.method must name the method, as in 'SCRAM-SHA-256'");
  }
  for (const step of ['start', 'challenge', 'finish'] as const) check.callback(given[step], `authenticator.${step}`);
  return value as Authenticator;
}

function loggerOf(value: unknown): ClientSettings['logger'] {
  if (value === undefined) return new StderrLogger();
  if (value === false) return undefined;
  const given = (value ?? {}) as Record<string, unknown>;
  if (['debug', 'info', 'warn', 'error'].every((level) => typeof given[level] === 'function')) return value as Logger;
  throw invalidArgument(
    "logger must be false, or have debug, info, warn and error methods, as consoleLogger('debug') has",
  );
}
