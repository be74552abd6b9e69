/** All that `holdfast-mqtt/otel` knows of the client, and the client of it. */
import type { MqttError } from '../base/error.js';
import type { ConnectionInfo } from '../session/context.js';
import type { UserProperty } from '../wire/packets.js';
import type { Message } from './message.js';
import type { Telemetry } from './options.js';

export type Stat =
  | 'queued'
  | 'queuedBytes'
  | 'inflight'
  | 'held'
  | 'inbox'
  | 'inboxBytes'
  | 'published'
  | 'received'
  | 'dropped'
  | 'reconnects'
  | 'offlineMs'
  | 'oldestUnackedMs';

/** What an observer may ask of its client. */
export interface Observed {
  readonly clientId: string;
  readonly state: 'connecting' | 'connected' | 'waiting' | 'closing' | 'closed';
  readonly connection: ConnectionInfo | undefined;
  readonly closed: Promise<unknown>;
  stats(): Readonly<Record<Stat, number>>;
}

export interface Sending {
  /** The trace context, to go with the message. */
  readonly userProperties: readonly UserProperty[];
  /** Called once, when the message is delivered, stored for `enqueue()`, replaced or given up. */
  readonly end: (error?: MqttError) => void;
}

/** Follows one client. `filter` is that of the subscription, and undefined for the client's own stream. */
export interface Observer {
  /** The names of the user properties that carry a trace context. MQTT 3.1.1 leaves them out. */
  traceFields(): readonly string[];
  /** `given` are the caller's own user properties. */
  send(topic: string, payloadBytes: number, given: readonly UserProperty[]): Sending;
  /** A reader gets this message. */
  consumed(message: Message, filter: string | undefined): void;
  /** Runs one attempt of a handler, and settles as that does. */
  process(subject: Message | Message[], filter: string | undefined, handler: () => unknown): Promise<unknown>;
  /** Runs `onFailure`, so that a dead letter stays in the trace. */
  within(subject: Message | Message[], work: () => unknown): unknown;
  /** Runs a listener outside any trace. The span that is active by chance did not cause its event. */
  detached(work: () => unknown): Promise<unknown>;
}

/** The key under which a {@link Telemetry} holds its function. It is the same in every copy of this package. */
export const OBSERVE = Symbol.for('holdfast-mqtt.observe');

export type Observe = (client: Observed) => Observer;

export function telemetryOf(observe: Observe): Telemetry {
  return Object.freeze({ [Symbol.toStringTag]: 'Telemetry', [OBSERVE]: observe } as const);
}
