import { utf8Length } from '../wire/bytes.js';
import type { OutgoingMessage } from '../wire/packet-buffer.js';
import type { QoS, WillMessage } from '../wire/packets.js';
import { encodeMessageProperties } from '../wire/properties.js';

/** A published message. All sessions that get it share this one object. */
export interface Message extends OutgoingMessage {
  /** On the clock of `performance.now()`, or Infinity. */
  readonly expiresAt: number;
  /** What it counts against the bounds. */
  readonly bytes: number;
  /** The key of the session that published it. */
  readonly origin: string;
}

/** A message on its way to one session. */
export interface Delivery {
  readonly message: Message;
  readonly qos: QoS;
  readonly retain: boolean;
  readonly identifiers: number[];
  /** The filter of the shared subscription that chose this session, if one did. */
  readonly share?: string;
}

/** It is kept encoded, since decoded properties take many times the memory. */
export interface Will {
  /** As if it had been published at the time 0. */
  readonly message: Message;
  readonly delaySeconds: number;
}

export function createWill(source: WillMessage, origin: string): Will {
  return { message: createMessage(source, origin, 0), delaySeconds: source.properties.willDelayInterval ?? 0 };
}

export function createMessage(source: WillMessage, origin: string, now: number): Message {
  const { topic, payload, qos, retain } = source;
  const topicBytes = utf8Length(topic);
  const properties = encodeMessageProperties(source.properties);
  const expiresAt = now + (source.properties.messageExpiryInterval ?? Infinity) * 1000;
  const bytes = topicBytes + payload.length + (properties?.length ?? 0);
  return { topic, topicBytes, payload, qos, retain, properties, expiresAt, bytes, origin };
}

export function hasExpired(message: Message, now: number): boolean {
  return now > message.expiresAt;
}
