import type { MqttError, MqttErrorDetails } from '../../base/error.js';
import type { OutboundMessage, PublishResult } from './message.js';

/** The default bounds of a queue in memory. They also bound the calls that wait for room, and those that wait for the disk. */
export const MEMORY_BOUNDS = { maxMessages: 100_000, maxBytes: 64 * 1024 * 1024 } as const;

export const EXPIRED = 'the message expired before it could be sent';

/** Why a broker will not take a message. The code is `'poison'` if it says so by hanging up. */
export interface Refusal extends MqttErrorDetails {
  readonly code: MqttError['code'];
  readonly message: string;
}

/** How the parts of the outbox say what became of a message. The first four take it out of whatever list it is in. */
export interface Settlement {
  delivered(message: OutboundMessage, result: PublishResult): void;
  failed(message: OutboundMessage, code: MqttError['code'], words: string): void;
  /** The table in `refusals.ts` says what becomes of it. */
  refused(message: OutboundMessage, refusal: Refusal): void;
  /** It need not be sent any more, and that is no loss. */
  dismissed(message: OutboundMessage): void;
  /** It is in the queue, and with a store on disk. That is all that `enqueue()` waits for. */
  queued(message: OutboundMessage): void;
  /** Whether a `publish()` waits for it: its own, or one that it has replaced. */
  isAwaited(message: OutboundMessage): boolean;
  /** Only a message that is unsent, and in memory or awaited, expires by the timer. */
  setExpiring(message: OutboundMessage, canExpire: boolean): void;
  /** There may be room in the queue now, or something to send. */
  changed(): void;
}
