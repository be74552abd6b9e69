/** What the session needs from around it: settings, a clock, someone to tell, and now and then a link. */
import type { Clock } from '../base/clock.js';
import type { MqttError, MqttErrorDetails } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { OutgoingMessage } from '../wire/packet-buffer.js';
import type { AckType, ControlPacket, ProtocolVersion, QoS } from '../wire/packets.js';
import type { OutboundMessage } from './outbound/message.js';

/**
 * When a received message is acknowledged to the broker. `'auto'`: when the code that got it has run
 * without error. `'manual'`: on `message.ack()`. `'on-arrival'`: as soon as the inbox has room for it.
 */
export type AckMode = 'auto' | 'manual' | 'on-arrival';

/** What a full queue does with one more message. */
export type WhenFull = 'wait' | 'reject' | 'drop-oldest';

/** What the broker allows on this connection. */
export interface BrokerLimits {
  /** How many QoS 1 and 2 messages may await its acknowledgement at once. */
  readonly receiveMaximum: number;
  readonly maximumQos: QoS;
  readonly maxPacketBytes: number;
  readonly topicAliasMaximum: number;
  readonly retainAvailable: boolean;
  readonly wildcardsAvailable: boolean;
  readonly sharedSubscriptionsAvailable: boolean;
  readonly subscriptionIdentifiersAvailable: boolean;
}

/** What was agreed with the broker for one connection. */
export interface ConnectionInfo {
  /** Its URL, without credentials or query. */
  readonly broker: string;
  /** 4 is MQTT 3.1.1. */
  readonly protocolVersion: ProtocolVersion;
  /** Whether it still had this client's subscriptions and messages. */
  readonly sessionPresent: boolean;
  readonly keepAliveSeconds: number;
  /** `Infinity` for never. */
  readonly sessionExpirySeconds: number;
  /** The broker's advice on where reply topics go. */
  readonly responseInformation?: string;
  readonly userProperties: ReadonlyArray<readonly [string, string]>;
  readonly limits: BrokerLimits;
}

/** What the protocol of a connection can express. */
export interface Abilities {
  /** Those of a message, and of every other packet. */
  readonly properties: boolean;
  /** `noLocal`, `retainAsPublished`, and a SUBSCRIBE that brings no retained messages. */
  readonly subscriptionOptions: boolean;
  /** A broker can promise for how long it keeps the session. */
  readonly sessionExpiry: boolean;
  /** A broker can say how many messages it takes at once. */
  readonly receiveMaximum: boolean;
}

/** A message that was given up, with no promise left to reject. */
export interface Loss {
  readonly direction: 'in' | 'out';
  readonly topic: string;
  readonly payload: Uint8Array;
  readonly error: MqttError;
}

export interface SessionSettings {
  readonly clientId: string;
  readonly queue: {
    maxMessages: number;
    maxBytes: number;
    whenFull: WhenFull;
    poisonAfter: number;
    maxInflight: number | undefined;
    maxInflightQos2: number | undefined;
    maxPerSecond: number;
    maxRefusedPerHour: number;
    requireSubscriber: boolean;
  };
  /** Whether a new connection may bring fresh credentials. */
  readonly renewsCredentials: boolean;
  /** The most that any connection of this client will have. */
  readonly abilities: Abilities;
  readonly inbox: {
    maxMessages: number;
    maxBytes: number;
    holdUnclaimedMs: number;
    pauseCalls: boolean;
    /** How many more messages are let in when the inbox is full and reading must go on. */
    overflowMessages: number;
  };
  readonly ack: AckMode;
  readonly verbatim: boolean;
}

export interface Context {
  readonly settings: SessionSettings;
  readonly clock: Clock;
  readonly log: Log;
  /** When a socket last brought bytes, in whole milliseconds. It stands in for the clock, which is slow to read. */
  readAt: number;
  /** Set if the client adds a trace context to its messages, under these user properties. */
  readonly observer: { traceFields(): readonly string[] } | undefined;
  /** Makes an error whose message also says why the client is offline, if it is. */
  explain(code: MqttError['code'], message: string, details?: MqttErrorDetails): MqttError;
  /** Warns of a message that failed, and raises `dropped` unless its promise has `told` someone. Calls no user code yet. */
  report(loss: Loss, told: boolean): void;
  /** The broker will not restore this filter, and its subscriptions have ended. Calls no user code yet. */
  subscriptionLost(filter: string, error: MqttError): void;
  /** There may be something to send, or room to read again. The link will ask before the tick is over. */
  wake(): void;
  /** Gives the link what can be sent at this moment. */
  sendNow(): void;
}

/** One link, as the session sees it. What is given to it leaves in that order. */
export interface Outlet {
  readonly info: ConnectionInfo;
  readonly abilities: Abilities;
  /** Makes the message that goes first on it. */
  readonly birth: (() => OutboundMessage) | undefined;
  /** False when enough is waiting to be written. It holds back messages only. */
  readonly hasRoom: boolean;
  /** How many bytes it has been given. */
  readonly position: number;
  publish(message: OutgoingMessage, packetId: number, dup: boolean, expirySeconds: number): void;
  ack(type: AckType, packetId: number, reasonCode?: number): void;
  encode(packet: ControlPacket): Uint8Array;
  send(encodedPacket: Uint8Array): void;
  /** Calls back when the broker has answered this very ping, and so has read all that went before it. */
  ping(answered: () => void): void;
  /** Leaves this connection in good order, and makes a new one to the same broker. */
  reconnect(): void;
}

/** A packet that the broker has yet to answer. */
export interface Awaited {
  readonly packet: 'PUBLISH' | 'PUBREL' | 'SUBSCRIBE' | 'UNSUBSCRIBE' | 'PINGREQ' | 'AUTH';
  /** What it is about, which stays the same when it is sent again: a message's number, or a filter. */
  readonly subject: number | string;
  /** Tells apart two packets about the same subject. */
  readonly packetId: number;
  /** That of a PUBLISH. */
  readonly qos?: QoS;
}

/** A packet that has timed out, though the broker has answered a ping that came behind it. */
export interface Ignored {
  readonly awaited: Awaited;
  /** On how many links in a row. */
  readonly times: number;
}

/** How a link ended. */
export interface LinkEnd {
  /** How many bytes the socket took. */
  readonly writtenBytes: number;
  /** Whether the other side closed it. */
  readonly byPeer: boolean;
  readonly error: MqttError;
  readonly ignored: Ignored | undefined;
}

/** What the session makes of a link that has ended. */
export interface LinkOutcome {
  /** A QoS 0 message was not wholly written. It goes again, so the rest of it must not get through. */
  readonly hasUnwritten: boolean;
  /** Messages got through, in either direction. */
  readonly hasDelivered: boolean;
  /** The broker closed it, and gave no reason that rules out a fault of ours. */
  readonly hasHungUp: boolean;
  /** The next link is to try whether one packet makes this broker hang up. */
  readonly wantsTrial: boolean;
  /** That packet has been found, and will not be sent next. */
  readonly hasVerdict: boolean;
}
