/** From MQTT.js's options to those of the client underneath. */
import type { IDisconnectPacket, IPublishPacket } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import { brokersOf } from './address.js';
import { unsupported } from './errors.js';
import { proxyFromEnvironment } from './host.js';
import type { Options } from './option-types.js';
import { isMqtt5, numberOf, refuseUnsupported } from './options.js';

const MIB = 1024 * 1024;
const LARGEST_PACKET_BYTES = 268_435_460;
/** MQTT.js has no bounds, so these are far above the client's usual ones. */
export const QUEUE = { maxMessages: 1_000_000, maxBytes: 1024 * MIB };
const INBOX = { maxMessages: 100_000, maxBytes: 64 * MIB };
/** On MQTT 3.1.1, MQTT.js sends ahead without a limit. Mosquitto drops the QoS 2 messages that are past 20, in silence. */
const WINDOW = { qos1: 1_000, qos2: 20 };

/** The options that hold for the life of the client underneath. They are plain data, so that a change can be seen. */
export function termsOf(options: Options): holdfast.ClientOptions & { authenticationMethod: string | undefined } {
  refuseUnsupported(options);
  const brokers = brokersOf(options);
  const properties = (isMqtt5(options) ? options.properties : undefined) ?? {};
  const isClean = Boolean(options.clean);
  const mayUseProxy = brokers.some((url) => url.startsWith('mqtt'));
  return {
    brokers,
    proxy: (mayUseProxy && (options.socksProxy || proxyFromEnvironment())) || undefined,
    protocolVersion: numberOf(options.protocolVersion, 4) as 4 | 5,
    clientId: options.clientId,
    cleanStart: isClean,
    sessionExpirySeconds: isMqtt5(options) || isClean ? (properties.sessionExpiryInterval ?? 0) : Infinity,
    keepAliveSeconds: numberOf(options.keepalive, 0),
    connectTimeoutMs: Number(options.connectTimeout) || undefined,
    receiveMaximum: properties.receiveMaximum,
    maxPacketBytes: properties.maximumPacketSize ?? LARGEST_PACKET_BYTES,
    topicAliases: options.autoUseTopicAlias || options.autoAssignTopicAlias ? undefined : false,
    authenticationMethod: properties.authenticationMethod,
    // MQTT.js reads nothing while handleMessage runs, so only a listener can be awaiting the broker.
    inbox: { ...INBOX, pauseCalls: !options.holdfast?.ackAfterListeners },
    queue: {
      ...(options.holdfast?.store ? {} : QUEUE),
      // In a session that outlives a crash, each unfinished QoS 2 message would use up one of the broker's places for good.
      ...(isMqtt5(options) || options.holdfast?.queue?.maxInflight
        ? {}
        : { maxInflight: WINDOW.qos1, maxInflightQos2: isClean ? WINDOW.qos2 : 1 }),
    },
  };
}

/** What CONNECT says that may differ from one attempt to the next. */
export function loginOf(options: Options): holdfast.ConnectOverrides {
  const { username, password, will, properties } = options;
  const willProperties = isMqtt5(options) ? will?.properties : undefined;
  return {
    username: username ?? undefined,
    password: password ?? undefined,
    userProperties: isMqtt5(options) ? properties?.userProperties : undefined,
    will: will
      ? {
          ...messageOptionsOf(will, willProperties),
          topic: will.topic,
          payload: payloadOf(will.payload),
          delaySeconds: willProperties?.willDelayInterval,
        }
      : undefined,
  };
}

export function payloadOf(payload: holdfast.Payload | null | undefined): holdfast.Payload {
  return payload ?? '';
}

export function messageOptionsOf(
  { qos, retain }: { qos?: unknown; retain?: unknown },
  properties: IPublishPacket['properties'] | undefined,
): holdfast.MessageOptions {
  const plain = { qos: numberOf(qos, 0) as holdfast.QoS, retain: Boolean(retain) };
  if (!properties) return plain;
  return {
    ...plain,
    utf8: properties.payloadFormatIndicator ? true : undefined,
    messageExpirySeconds: properties.messageExpiryInterval ?? undefined,
    contentType: properties.contentType ?? undefined,
    responseTopic: properties.responseTopic ?? undefined,
    correlationData: properties.correlationData ?? undefined,
    userProperties: properties.userProperties ?? undefined,
  };
}

export function closeOptionsOf(
  options: Options,
  packet: Partial<IDisconnectPacket> | undefined,
): holdfast.CloseOptions {
  if (!isMqtt5(options) || !packet) return {};
  const { sessionExpiryInterval, reasonString, userProperties } = packet.properties ?? {};
  if (sessionExpiryInterval && sessionExpiryInterval !== options.properties?.sessionExpiryInterval) {
    throw unsupported('a new sessionExpiryInterval in end(), other than 0', 'set it in the properties of connect()');
  }
  return { reasonCode: packet.reasonCode, reasonString, userProperties, endSession: sessionExpiryInterval === 0 };
}
