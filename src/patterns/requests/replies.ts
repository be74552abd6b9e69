import type { Message } from '../../core.js';
import { sizeOf } from '../bytes.js';

const MOST_UNREAD = { replies: 100_000, bytes: 67_108_864 };

/** The replies that wait for the program's loop. It is no async generator, which could not be left while it waits. */
export class Replies implements AsyncIterableIterator<Message> {
  /** A queue of two stacks, since `shift()` copies a long array. */
  #newer: Message[] = [];
  #older: Message[] = [];
  #bytes = 0;
  #hasEnded = false;
  #failure: { readonly error: unknown } | undefined;
  readonly #readers: (() => void)[] = [];

  constructor(
    /** Throws if the program has aborted, even when the last reply has come. */
    private readonly checkSignal: () => void,
    private readonly onLeave: () => void,
  ) {}

  get isFull(): boolean {
    return this.#newer.length + this.#older.length >= MOST_UNREAD.replies || this.#bytes >= MOST_UNREAD.bytes;
  }

  add(reply: Message): void {
    this.#newer.push(reply);
    this.#bytes += sizeOf(reply);
    this.#readers.shift()?.();
  }

  /** A failure is thrown after the replies that wait. Only the first call counts. */
  end(failure?: { readonly error: unknown }): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#failure = failure;
    for (const wake of this.#readers.splice(0)) wake();
  }

  async next(): Promise<IteratorResult<Message, undefined>> {
    while (this.#newer.length + this.#older.length === 0 && !this.#hasEnded)
      await new Promise<void>((wake) => this.#readers.push(wake));
    if (this.#older.length === 0) [this.#older, this.#newer] = [this.#newer.reverse(), this.#older];
    const value = this.#older.pop();
    if (value) {
      this.checkSignal();
      this.#bytes -= sizeOf(value);
      return { value, done: false };
    }
    if (this.#failure) throw this.#failure.error;
    return { value: undefined, done: true };
  }

  return(): Promise<IteratorResult<Message, undefined>> {
    this.end();
    this.#failure = undefined;
    this.#newer = [];
    this.#older = [];
    this.onLeave();
    return this.next();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
