/** The packets that MQTT.js shows to a program, made from what the client underneath tells. */
import type { IConnackPacket, IDisconnectPacket, IPublishPacket, UserProperties } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import { asBuffer } from './host.js';
import type { Options } from './option-types.js';

/** The client underneath keeps packet ids to itself. These stand in for them, and like them differ among packets at hand. */
export class MessageIds {
  last = 0;

  next(): number {
    return (this.last = (this.last % 65_535) + 1);
  }
}

export function publishPacket(
  message: holdfast.Message,
  ids: MessageIds,
  isMqtt5: boolean,
): IPublishPacket & { payload: Buffer } {
  const { topic, qos, retain, duplicate } = message;
  const packet: IPublishPacket & { payload: Buffer } = {
    cmd: 'publish',
    retain,
    qos,
    dup: duplicate,
    topic,
    payload: asBuffer(message.payload),
  };
  if (qos > 0) packet.messageId = ids.next();
  const properties = isMqtt5 ? messageProperties(message) : undefined;
  if (properties) packet.properties = properties;
  return packet;
}

export function connackPacket(info: holdfast.ConnectionInfo, clientId: string, options: Options): IConnackPacket {
  const { sessionPresent, limits } = info;
  if (info.protocolVersion === 4) return { cmd: 'connack', sessionPresent, returnCode: 0 };
  const unless = <T>(usual: unknown, value: T): T | undefined => (value === usual ? undefined : value);
  const properties = present({
    sessionExpiryInterval: unless(
      options.properties?.sessionExpiryInterval ?? 0,
      Math.min(info.sessionExpirySeconds, 0xffff_ffff),
    ),
    assignedClientIdentifier: unless(options.clientId, clientId),
    serverKeepAlive: unless(options.keepalive, info.keepAliveSeconds),
    receiveMaximum: unless(65_535, limits.receiveMaximum),
    maximumQoS: unless(2, limits.maximumQos),
    maximumPacketSize: unless(268_435_460, limits.maxPacketBytes),
    topicAliasMaximum: unless(0, limits.topicAliasMaximum),
    retainAvailable: unless(true, limits.retainAvailable),
    wildcardSubscriptionAvailable: unless(true, limits.wildcardsAvailable),
    sharedSubscriptionAvailable: unless(true, limits.sharedSubscriptionsAvailable),
    subscriptionIdentifiersAvailable: unless(true, limits.subscriptionIdentifiersAvailable),
    responseInformation: info.responseInformation,
    userProperties: byName(info.userProperties),
  });
  return { cmd: 'connack', sessionPresent, reasonCode: 0, ...(properties && { properties }) };
}

/** The broker's DISCONNECT, if that is what has ended the connection. */
export function disconnectPacket({
  code,
  reasonCode,
  reasonString,
}: holdfast.MqttError): IDisconnectPacket | undefined {
  if (code !== 'connection-lost' || reasonCode === undefined) return undefined;
  return { cmd: 'disconnect', reasonCode, ...(reasonString !== undefined && { properties: { reasonString } }) };
}

function messageProperties(message: holdfast.Message): IPublishPacket['properties'] {
  const { subscriptionIdentifiers: identifiers, correlationData } = message;
  return present({
    payloadFormatIndicator: message.utf8 || undefined,
    messageExpiryInterval: message.messageExpirySeconds,
    contentType: message.contentType,
    responseTopic: message.responseTopic,
    correlationData: correlationData && asBuffer(correlationData),
    userProperties: byName(message.userProperties),
    subscriptionIdentifier: identifiers.length > 1 ? [...identifiers] : identifiers.at(0),
  });
}

/** A name that repeats gets an array. The object has no prototype, since a name may be `__proto__`. */
function byName(pairs: readonly (readonly [string, string])[]): UserProperties | undefined {
  if (pairs.length === 0) return undefined;
  const named = Object.create(null) as Partial<UserProperties>;
  for (const [name, value] of pairs) {
    const earlier = named[name];
    if (Array.isArray(earlier)) earlier.push(value);
    else named[name] = earlier === undefined ? value : [earlier, value];
  }
  return named as UserProperties;
}

/** The fields that have a value, if any has. */
function present<T extends object>(fields: T): T | undefined {
  let kept: Partial<T> | undefined;
  for (const name in fields) if (fields[name] !== undefined) (kept ??= {} as Partial<T>)[name] = fields[name];
  return kept as T | undefined;
}
