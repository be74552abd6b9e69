import { MqttError } from '../../base/error.js';
import type { Intake } from '../../session/inbound/intake.js';

/** As shipped: its window for a client that cannot name one, and how many messages it queues behind the window. */
const MOSQUITTO = { window: 20, queue: 1_000 };

/**
 * The part of a replay that comes at QoS 1 or 2, and so passes through the session's queue. Mosquitto drops what does not
 * fit, and says nothing. The only sign is a replay that ends just where that queue would be full.
 */
export class QueuedReplay {
  readonly #room: number;
  readonly #acknowledgedBefore: number;
  readonly #topics = new Set<string>();
  /** How many other messages the broker held when the replay began. */
  #ahead = 0;
  #count = 0;

  /** Call just before the SUBSCRIBE. */
  constructor(
    private readonly intake: Intake,
    receiveMaximum: number,
  ) {
    this.#room = (intake.outlet.abilities.receiveMaximum ? receiveMaximum : MOSQUITTO.window) + MOSQUITTO.queue;
    this.#acknowledgedBefore = intake.acks.acknowledged;
  }

  add(topic: string): void {
    const { acks } = this.intake;
    if (this.#count++ === 0) this.#ahead = acks.size + acks.acknowledged - this.#acknowledgedBefore;
    if (this.#topics.size <= this.#room) this.#topics.add(topic);
  }

  /** Throws if it looks cut. Where topics came twice, two replays shared the queue, and the first may have fitted. */
  checkWhole(filter: string): void {
    const { size } = this.#topics;
    if (size !== this.#room && (size < this.#count || size + this.#ahead !== this.#room)) return;
    const words =
      `the retained messages of "${filter}" stopped after ${size}, just where Mosquitto's queue is full, so some may be ` +
      'missing: raise its max_queued_messages, or read them with a client that has no subscription to that filter';
    throw new MqttError('too-large', words);
  }
}
