/** One direction of a link. It moves counts of bytes: late, in pieces, not at all, or up to the byte where it breaks. */
export class Pipe {
  sent = 0;
  arrived = 0;
  /** Each is `{ at, upTo }`, or `{ at, then }` for what follows the last byte. */
  #onTheWay = [];
  #isScheduled = false;
  #frozenUntil = 0;
  #breaksAt = Infinity;
  #onBreak = undefined;

  constructor(world, random, onArrival) {
    Object.assign(this, { loop: world.loop, setup: world.setup, random, onArrival });
  }

  send(byteCount) {
    this.#add({ upTo: (this.sent += byteCount) });
  }

  /** Calls back at the far end, behind all that was sent. */
  follow(then) {
    this.#add({ then });
  }

  freeze(ms) {
    this.#frozenUntil = Math.max(this.#frozenUntil, this.loop.now + ms);
  }

  breakAfter(byteCount, onBreak) {
    this.#breaksAt = this.arrived + byteCount;
    this.#onBreak = onBreak;
  }

  mend() {
    this.#breaksAt = Infinity;
  }

  /** What is on the way is lost, and so is all that follows. */
  sever() {
    this.#onTheWay = undefined;
  }

  #add(item) {
    const { latencyMs = 0 } = this.setup;
    item.at = this.loop.now + this.random.between(latencyMs >> 1, latencyMs);
    this.#onTheWay?.push(item);
    this.#schedule();
  }

  #schedule() {
    if (this.#isScheduled || !this.#onTheWay?.length) return;
    this.#isScheduled = true;
    const { loop } = this;
    loop.after(Math.max(this.#onTheWay[0].at, this.#frozenUntil, loop.now) - loop.now, () => {
      this.#isScheduled = false;
      if (this.#onTheWay && this.#frozenUntil <= loop.now) this.#move(this.#onTheWay);
      this.#schedule();
    });
  }

  #move(items) {
    if (items[0].then) return items.shift().then();
    let upTo = this.arrived;
    for (const item of items) {
      if (item.then || item.at > this.loop.now) break;
      upTo = item.upTo;
    }
    if (this.setup.splitsChunks && this.random.chance(0.4)) upTo = this.random.between(this.arrived + 1, upTo);
    const from = this.arrived;
    this.arrived = Math.min(upTo, this.#breaksAt);
    while (items[0]?.upTo <= this.arrived) items.shift();
    if (this.arrived > from) this.onArrival(from, this.arrived);
    if (this.arrived < this.#breaksAt) return;
    this.sever();
    this.loop.after(0, this.#onBreak);
  }
}
