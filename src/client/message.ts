import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Clock } from '../base/clock.js';
import { invalidArgument, type MqttError } from '../base/error.js';
import type { Logger } from '../base/logger.js';
import type { Inbox } from '../session/inbound/inbox.js';
import type { InboxEntry } from '../session/inbound/message.js';
import type { Router } from '../session/inbound/router.js';
import type { PublishResult } from '../session/outbound/message.js';
import { TIMERS } from '../session/timers.js';
import { asBuffer } from '../wire/bytes.js';
import type { PublishPacket, QoS, UserProperty } from '../wire/packets.js';
import { parseJson, refuserFor, standardOf, validate } from './json.js';
import type { Payload, PublishOptions } from './options.js';

/** `Buffer` where Node's types are present, and otherwise `Uint8Array`. */
export type Bytes = typeof globalThis extends { Buffer: { isBuffer(value: unknown): value is infer B } }
  ? B
  : Uint8Array;

/** A received message. */
export interface Message {
  readonly topic: string;
  /** A `Buffer` in Node. It is the program's to keep, and is shared by the subscriptions that get the message. */
  readonly payload: Bytes;
  readonly qos: QoS;
  /** Whether the broker had kept it, and it is not live. */
  readonly retain: boolean;
  /** Whether the broker says that it may have sent it before. Not every broker does. */
  readonly duplicate: boolean;
  readonly contentType?: string;
  /** Whether its sender marked the payload as UTF-8 text. */
  readonly utf8: boolean;
  readonly responseTopic?: string;
  readonly correlationData?: Uint8Array;
  /** The time that it has left now. */
  readonly messageExpirySeconds?: number;
  /** In the order that they were sent, with repeats. */
  readonly userProperties: ReadonlyArray<readonly [string, string]>;
  /** The filters by which it came to this reader, sorted. They are worked out when this is read, from those that last. */
  readonly filters: readonly string[];
  /** Those that the broker sent with it: the client's own, or what was given to `sendSubscribe()`. */
  readonly subscriptionIdentifiers: readonly number[];
  /** The logger of the client that has received it. */
  readonly logger: Logger;
  /** The first value with this name. */
  userProperty(name: string): string | undefined;
  /** The payload as UTF-8, with U+FFFD for any bytes that are not. */
  text(): string;
  /** The payload as JSON, less any zero bytes at its end. Throws `'invalid-argument'` if it is not JSON, or not UTF-8. */
  json(): unknown;
  /** The same, checked by a synchronous Standard Schema, as of zod, valibot or arktype. The error has each issue's path. */
  json<Output>(schema: StandardSchemaV1<unknown, Output>): Output;
  /** Acknowledges it, in any ack mode. It is safe to call twice, late or after `close()`. */
  ack(): void;
  /** Publishes to its response topic, with its correlation data. */
  reply(payload: Payload, options?: PublishOptions): Promise<PublishResult>;
}

/** What a message needs of its client. */
export interface MessageHost {
  readonly context: {
    readonly clock: Clock;
    readonly log: Logger;
    refusePublish(topic: string, error: MqttError): Promise<never>;
  };
  readonly inbox: Inbox;
  readonly router: Router;
  /** Whether its reader has `retry` or `onFailure`. */
  readonly catchesFailures: boolean;
  publish(topic: string, payload: Payload, options: PublishOptions | undefined): Promise<PublishResult>;
}

const NO_USER_PROPERTIES: readonly UserProperty[] = Object.freeze([]);

export class ReceivedMessage implements Message {
  readonly topic: string;
  readonly payload: Bytes;
  readonly qos: QoS;
  readonly retain: boolean;
  readonly duplicate: boolean;
  readonly contentType: string | undefined;
  readonly utf8: boolean;
  readonly responseTopic: string | undefined;
  readonly correlationData: Uint8Array | undefined;
  readonly userProperties: readonly UserProperty[];
  readonly #host: MessageHost;
  readonly #entry: InboxEntry | undefined;
  readonly #expiresAt: number | undefined;

  /** A reply has no entry, since it never was in the inbox. */
  constructor(host: MessageHost, packet: PublishPacket, entry: InboxEntry | undefined) {
    const { properties } = packet;
    this.topic = packet.topic;
    this.payload = packet.payload as Bytes;
    this.qos = packet.qos;
    this.retain = packet.retain;
    this.duplicate = packet.dup;
    this.contentType = properties.contentType;
    this.utf8 = properties.payloadFormatIndicator ?? false;
    this.responseTopic = properties.responseTopic;
    this.correlationData = properties.correlationData;
    this.userProperties = properties.userProperties ?? NO_USER_PROPERTIES;
    this.#host = host;
    this.#entry = entry;
    const seconds = properties.messageExpiryInterval;
    if (seconds === undefined) return;
    const expiry = entry?.message.expiry;
    this.#expiresAt = expiry ? expiry.expiresAt - TIMERS.expiryGrace : host.context.clock.now() + seconds * 1000;
  }

  get messageExpirySeconds(): number | undefined {
    if (this.#expiresAt === undefined) return undefined;
    // Whole milliseconds, or rounding could add a second.
    return Math.max(0, Math.ceil(Math.floor(this.#expiresAt - this.#host.context.clock.now()) / 1000));
  }

  get filters(): readonly string[] {
    return this.#entry ? this.#host.router.filtersBy(this.#entry) : [this.topic];
  }

  get subscriptionIdentifiers(): readonly number[] {
    return this.#entry?.message.packet.properties.subscriptionIdentifiers ?? [];
  }

  get logger(): Logger {
    return this.#host.context.log;
  }

  userProperty(name: string): string | undefined {
    return this.userProperties.find((pair) => pair[0] === name)?.[1];
  }

  text(): string {
    return asBuffer(this.payload).toString();
  }

  json(schema?: unknown): unknown {
    const standard = schema === undefined ? undefined : standardOf(schema);
    // A responder catches the error, and sends its words to the caller.
    const mayBeCaught = this.#host.catchesFailures || this.responseTopic !== undefined;
    const refuse = refuserFor(this.topic, this.#entry?.isAcknowledged === false && !mayBeCaught);
    const value = parseJson(this.payload, refuse);
    return standard ? validate(standard, value, refuse) : value;
  }

  ack(): void {
    if (this.#entry) this.#host.inbox.acknowledge(this.#entry);
  }

  reply(payload: Payload, options?: PublishOptions): Promise<PublishResult> {
    const { responseTopic, correlationData } = this;
    if (responseTopic === undefined) {
      const problem = `the message on "${this.topic}" has no response topic: check message.responseTopic before reply()`;
      return this.#host.context.refusePublish(this.topic, invalidArgument(problem));
    }
    // Options of the wrong type go on as they are, to be refused with the right words.
    const canCarry = options === undefined || (isObject(options) && options.correlationData === undefined);
    return this.#host.publish(responseTopic, payload, canCarry ? { ...options, correlationData } : options);
  }
}

function isObject(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
