/** MQTT.js's defaults, and the options that are refused since ignoring them could lose a message or weaken security. */
import { completeAddress, splitAt } from './address.js';
import { invalid, unsupported } from './errors.js';
import type { Options } from './option-types.js';

const DEFAULTS = {
  keepalive: 60,
  protocolId: 'MQTT',
  protocolVersion: 4,
  reconnectPeriod: 1_000,
  connectTimeout: 30_000,
  clean: true,
  resubscribe: true,
} satisfies Options;

const USE_STORE = "pass holdfast: { store }, with a store of 'holdfast-mqtt/store'";
const REFUSED = {
  incomingStore: USE_STORE,
  outgoingStore: USE_STORE,
  customHandleAcks: 'an acknowledgement carries no reason code. To delay it, use handleMessage()',
  createWebsocket: 'use transformWsUrl or wsOptions.headers',
  authPacket: 'use properties.authenticationData and handleAuth()',
};
const REFUSED_OF_HOLDFAST = {
  brokers: 'use the URL or servers',
  clientId: 'set clientId beside holdfast',
  protocolVersion: 'set protocolVersion beside holdfast',
  verbatim: 'it is always on',
  ack: 'use holdfast.ackAfterListeners or handleMessage()',
};

/** Fills in the object itself, since programs go on changing it. */
export function complete<T extends Options>(given: T): T {
  const options = Object.isExtensible(given) ? given : { ...given };
  refuseUnsupported(options);
  for (const [name, value] of Object.entries(DEFAULTS)) (options as Record<string, unknown>)[name] ??= value;
  completeAddress(options);
  if (options.auth) {
    const login = splitAt(':', options.auth);
    options.username = login[0];
    options.password = login.at(1) ?? options.password;
  }
  if (options.query?.clientId !== undefined) options.clientId = options.query.clientId;
  if (!options.clientId && !options.clean) throw invalid('Missing clientId for unclean clients');
  if (!options.clientId && options.holdfast?.store) throw invalid('holdfast.store needs a clientId');
  options.clientId ??= `mqttjs_${Math.random().toString(16).slice(2, 10)}`;
  return options;
}

export function refuseUnsupported(options: Options): void {
  refuse(options, '', REFUSED);
  refuse(options.holdfast, 'holdfast.', REFUSED_OF_HOLDFAST);
  refuse(options.wsOptions, 'wsOptions.', { agent: 'for a proxy, pass holdfast: { proxy }' });
  if (options.socksProxy?.startsWith('socks4')) throw unsupported('SOCKS 4', 'give socksProxy a socks5:// URL');
  if (Number(options.protocolVersion) === 3 || options.protocolId === 'MQIsdp') {
    throw unsupported('MQTT 3.1', 'leave out protocolId, and set protocolVersion to 4 or 5');
  }
}

/** `cures` says what to do in place of each name. */
export function refuse(options: object | undefined, prefix: string, cures: Record<string, string>): void {
  for (const [name, cure] of Object.entries(cures)) {
    if ((options as Record<string, unknown> | undefined)?.[name]) throw unsupported(prefix + name, cure);
  }
}

export function isMqtt5(options: Options): boolean {
  return Number(options.protocolVersion) === 5;
}

/** A number from the environment or from a form is a string. */
export function numberOf(value: unknown, usual: number): number {
  return Number(value ?? usual);
}
