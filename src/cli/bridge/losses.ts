import type { Loss } from '../../index.js';
import { messageOf } from '../failure.js';
import { say } from '../terminal.js';

/** A flood of losses must not flood the terminal. */
const MOST_NAMED = { lines: 10, inMs: 60_000 };
const MOST_TOPIC_CHARACTERS = 200;

/** Counts the messages that were not carried, and names some of them. */
export class Losses {
  count = 0;
  #named = 0;
  #since = -Infinity;

  /** The client's own log tells of those that it had received. */
  dropped({ direction, topic, error }: Loss): void {
    const { cause } = error;
    if (direction === 'in') this.count++;
    else this.add(topic, messageOf(error.message.startsWith('the bridge') ? cause : error));
  }

  add(topic: string, why: string): void {
    this.count++;
    if (performance.now() - this.#since >= MOST_NAMED.inMs) [this.#since, this.#named] = [performance.now(), 0];
    if (++this.#named > MOST_NAMED.lines) return;
    const rest = this.#named === MOST_NAMED.lines ? '. For a minute, more are only counted' : '';
    say(`dropped a message on "${topic.slice(0, MOST_TOPIC_CHARACTERS)}": ${why}${rest}`);
  }
}
