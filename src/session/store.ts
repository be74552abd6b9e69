/** All that the session knows of a store, and a store of the session. A client without one loads none of its code. */
import type { Delivery, MqttError } from '../base/error.js';
import type { Context } from './context.js';
import type { Flushes } from './outbound/flushes.js';
import type { OutboundMessage } from './outbound/message.js';
import type { OutboxParts } from './outbound/parts.js';
import type { Queue } from './outbound/queue.js';
import type { RefusalBudget } from './outbound/refusals.js';
import type { Window } from './outbound/window.js';
import type { PacketIds } from './packet-ids.js';
import type { Records } from './records.js';

/**
 * Where a client keeps its queue, from `holdfast-mqtt/store`. It is opaque: pass it as the `store` option, and the
 * client opens and closes it.
 */
export interface Store {
  /** Marks the type. */
  readonly kind: 'holdfast-mqtt store';
}

/** The key under which a {@link Store} holds its {@link StoreMaker}. It is the same in every copy of this package. */
export const STORE_MAKER = Symbol.for('holdfast-mqtt.store-maker');

export type StoreMaker = (context: Context, host: StoreHost) => SessionStore;

export interface SessionStore {
  readonly urgent: Queue;
  readonly ordinary: Queue;
  readonly journal: SessionJournal;
  /** Resolves with the inbound QoS 2 ids that wait for PUBREL, each with its digest. Rejects with `'store-failed'`. */
  open(): Promise<ReadonlyMap<number, number>>;
  /** By now the wall clock has had its chance to be set. */
  brokerReached(): void;
  /** Gives packet ids to the messages that are next, and makes those due. */
  numberAhead(window: Window, places: number): void;
  linkEnded(): void;
  /** Accepts and reads no more messages. */
  seal(): void;
  /** As the client closes: whether the message stays for the next process. If so, its callers have now been told. */
  keeps(message: OutboundMessage, errorFor: (delivery: Delivery) => MqttError): boolean;
}

export interface SessionJournal extends Records {
  /** Writes the changes that could have waited. */
  hurry(): void;
  /** Resolves when all that was asked for is done, or has failed once more. */
  idle(): Promise<void>;
  /** Waits for `opened`, which settles after `open`. A store that waits for room on the disk is told to give up. */
  finishOpening(opened: Promise<void>): Promise<void>;
  close(): Promise<void>;
}

export interface StoreHost extends OutboxParts {
  /** The client's own class. The store's entry would otherwise bring a copy of it. */
  readonly Message: typeof OutboundMessage;
  readonly ids: PacketIds;
  readonly window: Window | undefined;
  readonly flushes: Flushes;
  readonly refusals: { readonly budget: RefusalBudget };
}
