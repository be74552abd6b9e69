/** A clock whose time and timers move only when told to, and apart from each other if need be. */
export class ManualClock {
  time = 0;
  timers = new Set();

  now() {
    return this.time;
  }

  after(delayMs, callback) {
    const timer = { delayMs, at: this.time + delayMs, callback };
    this.timers.add(timer);
    return () => this.timers.delete(timer);
  }

  /** Runs the first timer, with the clock at `time`. */
  fire(time) {
    const [timer] = this.timers;
    this.timers.delete(timer);
    this.time = time ?? timer.at;
    timer.callback();
  }

  /** For a user with one timer at a time. */
  runTo(time) {
    while ([...this.timers][0]?.at <= time) this.fire();
    this.time = time;
  }
}
