import type { PublishPacket } from '../wire/packets.js';

/** How far a message has come that may have been sent. */
export interface Flight {
  readonly packetId: number;
  /** The broker has answered PUBREC, so PUBREL goes out in place of the PUBLISH. */
  readonly released: boolean;
}

/** The whole queue, as the client counts it. A store keeps it, so that opening need not read the queue. */
export interface Totals {
  messages: number;
  bytes: number;
  /** The highest sequence number that was ever used. */
  lastSeq: number;
}

/** Makes packet ids and digests durable. Only a client with a store has one. */
export interface Records {
  setFlight(seq: number, flight: Flight | undefined): void;
  /** For an inbound QoS 2 packet id that waits for PUBREL. */
  setReceived(packetId: number, digest: number | undefined): void;
  /** Whether an earlier release has stored this QoS 2 message under a digest of another kind. */
  hasOlderDigestOf(packet: PublishPacket): boolean;
  noteChanged(): void;
  brokerChanged(): void;
  /** No QoS 2 message may go while this is so. After a crash, the next process must know which broker holds its id. */
  readonly isMoveUnstored: boolean;
  /**
   * Calls back once every change made so far is on disk, however many tries that takes. While the disk fails, each new
   * link would add more, so only the latest callback for each `subject` is kept.
   */
  afterSync(subject: number | string, callback: () => void): void;
}
