/**
 * The packets of MQTT 5 as plain data. Properties carry the names that the standard gives them.
 * MQTT 3.1.1 uses the same types: it is read with no properties and with success for a reason code that it lacks, and what
 * it has no room for is not written.
 */

/** The protocol level of CONNECT: 4 is MQTT 3.1.1. */
export type ProtocolVersion = 4 | 5;

/** Quality of service: 0 is at most once, 1 at least once, 2 exactly once. */
export type QoS = 0 | 1 | 2;
export type UserProperty = readonly [name: string, value: string];

export const MAX_PACKET_ID = 65_535;
export const MAX_STRING_BYTES = 65_535;
export const MAX_VARINT = 268_435_455;
/** One header byte, four of length, and the longest body that those can announce. */
export const MAX_PACKET_BYTES = MAX_VARINT + 5;
export const NEVER_EXPIRES = 0xffff_ffff;

export interface Properties {
  payloadFormatIndicator?: boolean;
  messageExpiryInterval?: number;
  contentType?: string;
  responseTopic?: string;
  correlationData?: Uint8Array;
  subscriptionIdentifiers?: number[];
  sessionExpiryInterval?: number;
  assignedClientIdentifier?: string;
  serverKeepAlive?: number;
  authenticationMethod?: string;
  authenticationData?: Uint8Array;
  requestProblemInformation?: boolean;
  willDelayInterval?: number;
  requestResponseInformation?: boolean;
  responseInformation?: string;
  serverReference?: string;
  reasonString?: string;
  receiveMaximum?: number;
  topicAliasMaximum?: number;
  topicAlias?: number;
  maximumQoS?: number;
  retainAvailable?: boolean;
  userProperties?: readonly UserProperty[];
  /** From a lenient reader only. Set if each use of `userProperties` decodes them: about the memory that they then take. */
  deferredBytes?: number;
  /** From a lenient reader only: the user properties were past their bound, and are left out. */
  isOverBound?: boolean;
  maximumPacketSize?: number;
  wildcardSubscriptionAvailable?: boolean;
  subscriptionIdentifiersAvailable?: boolean;
  sharedSubscriptionAvailable?: boolean;
}

export interface WillMessage {
  topic: string;
  payload: Uint8Array;
  qos: QoS;
  retain: boolean;
  properties: Properties;
}

export interface ConnectPacket {
  type: 'connect';
  clientId: string;
  cleanStart: boolean;
  keepAlive: number;
  username?: string;
  password?: Uint8Array;
  will?: WillMessage;
  properties: Properties;
}

export interface ConnackPacket {
  type: 'connack';
  sessionPresent: boolean;
  reasonCode: number;
  properties: Properties;
}

export interface PublishPacket {
  type: 'publish';
  /** Empty when a topic alias stands for it. */
  topic: string;
  /**
   * From a lenient reader only: why the topic cannot be used, as the end of a sentence. `topic` is then fit for a log, and
   * for nothing else.
   */
  topicProblem?: string;
  /** From a lenient reader of MQTT 3.1.1 only: its size, if that is over the limit. Its payload has been skipped. */
  oversize?: number;
  payload: Uint8Array;
  qos: QoS;
  retain: boolean;
  dup: boolean;
  /** 0 at QoS 0. */
  packetId: number;
  properties: Properties;
}

export type AckType = 'puback' | 'pubrec' | 'pubrel' | 'pubcomp';

export interface AckPacket {
  type: AckType;
  packetId: number;
  reasonCode: number;
  properties: Properties;
}

export interface FilterRequest {
  filter: string;
  qos: QoS;
  noLocal: boolean;
  retainAsPublished: boolean;
  /** Send retained messages: 0 always, 1 only for a new subscription, 2 never. */
  retainHandling: 0 | 1 | 2;
  /** The program's own Subscription Identifier, in place of the client's. 0 is none. */
  identifier?: number;
}

export interface SubscribePacket {
  type: 'subscribe';
  packetId: number;
  filters: FilterRequest[];
  properties: Properties;
}

export interface UnsubscribePacket {
  type: 'unsubscribe';
  packetId: number;
  filters: string[];
  properties: Properties;
}

export interface SubackPacket {
  type: 'suback' | 'unsuback';
  packetId: number;
  /** Empty in an UNSUBACK of MQTT 3.1.1, and from a lenient reader in one of MQTT 5 that has none. */
  reasonCodes: number[];
  properties: Properties;
}

export interface PingPacket {
  type: 'pingreq' | 'pingresp';
}

export interface ReasonPacket {
  type: 'disconnect' | 'auth';
  reasonCode: number;
  properties: Properties;
}

export type ControlPacket =
  ConnectPacket | ConnackPacket | SubscribePacket | UnsubscribePacket | SubackPacket | PingPacket | ReasonPacket;

export type Packet = ControlPacket | PublishPacket | AckPacket;

export const NO_PROPERTIES: Properties = Object.freeze({});

export const NORMAL_DISCONNECT: ReasonPacket = { type: 'disconnect', reasonCode: 0, properties: {} };
