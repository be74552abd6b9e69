/**
 * Runs callbacks as tasks of their own, through a MessageChannel: a hidden tab slows its timers to one a second or
 * one a minute, but not its messages. The channel is open only while a callback waits.
 */
class MessageTasks {
  readonly #waiting = new Map<number, () => void>();
  #channel: MessageChannel | undefined;
  #nextId = 0;

  /** Returns a function that cancels. */
  post(callback: () => void): () => void {
    const id = this.#nextId++;
    this.#waiting.set(id, callback);
    (this.#channel ??= this.#open()).port2.postMessage(id);
    return () => this.#forget(id);
  }

  /**
   * A hidden tab's timers fire once a second, but once a minute when they were set from a chain of timers, and a broker
   * would not wait that long for a ping. A message ends the chain.
   */
  postAfter(delayMs: number, callback: () => void): () => void {
    const timer = setTimeout(() => (cancel = this.post(callback)), delayMs);
    let cancel = (): void => clearTimeout(timer);
    return () => cancel();
  }

  #open(): MessageChannel {
    const channel = new MessageChannel();
    channel.port1.onmessage = ({ data: id }: MessageEvent<number>) => {
      try {
        this.#waiting.get(id)?.();
      } finally {
        this.#forget(id);
      }
    };
    return channel;
  }

  #forget(id: number): void {
    this.#waiting.delete(id);
    if (this.#waiting.size > 0) return;
    this.#channel?.port1.close();
    this.#channel?.port2.close();
    this.#channel = undefined;
  }
}

export const tasks = new MessageTasks();
