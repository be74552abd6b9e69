/** What the queue asks of the database under it. */
import type { Flight, Totals } from '../../session/records.js';

export type { Flight, Totals };

/** What must be known of past connections. It is small and plain JSON. */
export interface SessionNote {
  /** The broker that the flights belong to. */
  readonly broker: string;
  /** QoS 2 packet ids that some broker may still hold, each with that broker. */
  readonly abandoned: readonly (readonly [packetId: number, broker: string])[];
  /** When messages were dropped as refused, and how many. */
  readonly refusals?: readonly (readonly [wallMs: number, count: number])[];
}

export interface StoredMessage {
  /** Its place in the queue. Numbers never repeat, may have gaps, and may be stored out of order. */
  readonly seq: number;
  readonly topic: string;
  readonly payload: Uint8Array;
  readonly qos: 0 | 1 | 2;
  readonly retain: boolean;
  /** Its MQTT properties as they go on the wire, but for the expiry and the alias. */
  readonly properties: Uint8Array | undefined;
  /** In milliseconds since 1970, or 0 for never. */
  readonly expiresAt: number;
  /** A request: only the process that queued it may send it. */
  readonly transient: boolean;
  /** It goes before the others. A store gives it back as true or undefined, and so `replace`. */
  readonly urgent?: boolean;
  readonly forwarded?: boolean;
  /** A later message of its topic may take its place. */
  readonly replace?: boolean;
  /** The expiry that the caller asked for. Messages from format 1 have only `expiresAt`. */
  readonly expirySeconds?: number;
}

/** The messages that are not urgent; the urgent ones; those flagged `replace`, urgent or not; those with a flight. */
export type Selection = 'ordinary' | 'urgent' | 'replace' | 'in-flight';

export interface Snapshot {
  readonly totals: Totals;
  /** By sequence number. */
  readonly flights: ReadonlyMap<number, Flight>;
  /** Inbound QoS 2 packet ids that wait for PUBREL, each with a digest of its message: an integer below 2^53. */
  readonly received: ReadonlyMap<number, number>;
  readonly note: SessionNote | undefined;
}

/** One group of changes, to be applied in the order of these fields. */
export interface Changes {
  readonly added: readonly StoredMessage[];
  /** By sequence number. `undefined` deletes a flight, and leaves its message. */
  readonly flights: ReadonlyMap<number, Flight | undefined>;
  /** Sequence numbers of messages to delete. Some may never have been written. */
  readonly removed: ReadonlySet<number>;
  /** `undefined` deletes an id. */
  readonly received: ReadonlyMap<number, number | undefined>;
  /** Only when it has changed. */
  readonly note: SessionNote | undefined;
  readonly totals: Totals;
}

/** The client makes one call at a time. Each rejects with `'store-failed'`, and says why. */
export interface Storage {
  /**
   * `onDamage` is told, now or during a later read, of each loss that the store finds. What is intact goes on.
   * On a disk too full to open it, it tells `onDamage` so and waits for room. `close` ends that wait, and this rejects.
   */
  open(clientId: string, onDamage: (problem: string) => void): Promise<Snapshot>;
  /**
   * The intact messages of `selection` after `afterSeq`, in order. It stops at `maxMessages`, or once it has `maxBytes` or more.
   * An empty result means that there are no more. The default is `'ordinary'`. It costs as much as it returns.
   */
  read(afterSeq: number, maxMessages: number, maxBytes: number, selection?: Selection): Promise<StoredMessage[]>;
  /** All or nothing (but see `HAS_REMOVED`), and synced when it resolves. After a failure it is called again, and works if the disk does. */
  commit(changes: Changes): Promise<void>;
  close(): Promise<void>;
}

/** Set on the error with which a store refuses a write for lack of room. */
export const DISK_FULL = Symbol.for('holdfast-mqtt.disk-full');

/** Whether `commit` failed for lack of room. One that removes as many bytes as it adds may still be accepted. */
export function isDiskFull(error: unknown): boolean {
  return (error as { [DISK_FULL]?: boolean } | null | undefined)?.[DISK_FULL] === true;
}

/** Set on such an error if `removed` has been carried out all the same, and none of the other changes. */
export const HAS_REMOVED = Symbol.for('holdfast-mqtt.has-removed');

export function hasRemoved(error: unknown): boolean {
  return (error as { [HAS_REMOVED]?: boolean } | null | undefined)?.[HAS_REMOVED] === true;
}
