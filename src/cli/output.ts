import { createWriteStream, fstatSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { loggable } from '../base/text.js';
import { codeOf, fileFailure } from './failure.js';

const LAST_WRITE_MS = 1000;

/** Standard output, with backpressure, and with word of when each piece has really left the process. */
export class Output {
  // `process.stdout` takes a short write to a file, as on a full disk, for a whole one.
  readonly #stream: Writable = fstatSync(1).isFile()
    ? createWriteStream('', { fd: 1, autoClose: false })
    : process.stdout;
  readonly #broken = new AbortController();
  #unwritten = 0;
  #isAbandoned = false;
  #onIdle: (() => void)[] = [];

  constructor() {
    this.#stream.on('error', (error) => this.#break(error));
  }

  /** Aborts when no more can be written. */
  get broken(): AbortSignal {
    return this.#broken.signal;
  }

  /** False means: await `idle()` before the next. What is written in one tick shares a system call. */
  write(data: string | Uint8Array, onWritten?: () => void): boolean {
    const stream = this.#stream;
    if (this.broken.aborted) return false;
    if (stream.writableCorked === 0) {
      stream.cork();
      process.nextTick(() => stream.uncork());
    }
    this.#unwritten++;
    return stream.write(data, (error) => {
      if (error) this.#break(error);
      else if (!this.broken.aborted) onWritten?.();
      if (--this.#unwritten === 0) this.#wake();
    });
  }

  /** A line of a report. */
  line(text = ''): void {
    this.write(`${loggable(text.trimEnd())}\n`);
  }

  /** Resolves when all is written, or never will be. */
  async idle(): Promise<void> {
    if (this.#unwritten > 0 && !this.broken.aborted) await new Promise<void>((wake) => this.#onIdle.push(wake));
  }

  /** After Ctrl-C: gives what is unwritten a last moment, and does not wait for it again. */
  async abandon(): Promise<void> {
    await Promise.race([this.idle(), sleep(LAST_WRITE_MS)]);
    this.#isAbandoned = true;
  }

  /** Waits for the rest, and throws if writing failed. A reader that has had enough and closed the pipe is no failure. */
  async end(): Promise<void> {
    if (!this.#isAbandoned) await this.idle();
    const { aborted } = this.broken;
    const reason: unknown = this.broken.reason;
    if (aborted && !['EPIPE', 'ECONNRESET'].includes(codeOf(reason))) throw fileFailure('write the output', reason);
  }

  #break(error: Error): void {
    this.#broken.abort(error);
    this.#wake();
  }

  #wake(): void {
    for (const wake of this.#onIdle.splice(0)) wake();
  }
}
