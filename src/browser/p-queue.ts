import { EventEmitter } from 'eventemitter3';

/** As much of p-queue as `forEach` uses, at a tenth of the weight. */
export default class TaskQueue extends EventEmitter<'next'> {
  /** How many tasks are running. */
  pending = 0;

  constructor(private readonly options: { concurrency: number }) {
    super();
  }

  async add(task: () => Promise<void>): Promise<void> {
    while (this.pending >= this.options.concurrency) await this.#next();
    this.pending++;
    try {
      await task();
    } finally {
      this.pending--;
      this.emit('next');
    }
  }

  async onIdle(): Promise<void> {
    while (this.pending > 0) await this.#next();
  }

  #next(): Promise<void> {
    return new Promise((resolve) => this.once('next', resolve));
  }
}
