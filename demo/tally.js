/** Compares what was sent with what the readers got. It takes the client's word for nothing. */
export class Tally {
  /** How many copies of each message have come, by payload. */
  #copies = new Map();

  get sent() {
    return this.#copies.size;
  }

  /** Different messages, on all readers together. */
  get received() {
    return [...this.#copies.values()].filter((copies) => copies > 0).length;
  }

  get lost() {
    return this.sent - this.received;
  }

  /** Copies after the first. */
  get doubled() {
    return [...this.#copies.values()].reduce((sum, copies) => sum + Math.max(0, copies - 1), 0);
  }

  /** Counts one more message as sent, and returns its payload. */
  next() {
    const payload = `reading ${this.sent + 1}`;
    this.#copies.set(payload, 0);
    return payload;
  }

  arrived(payload) {
    if (this.#copies.has(payload)) this.#copies.set(payload, this.#copies.get(payload) + 1);
  }
}
