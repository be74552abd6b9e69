import { Random } from '../random.js';

const realNextTick = process.nextTick;
const resolved = Promise.resolve();
const EPOCH = Date.UTC(2030, 0, 1);

/** An event loop on virtual time. A turn is one event, with every tick and promise reaction that follows from it. */
export class Loop {
  now = 0;
  turn = 0;
  /** By how much the wall clock is wrong. */
  wallErrorMs = 0;
  /** The timers and immediates that the client has set, and that have neither run nor been cleared. */
  clientTimers = new Set();
  /** Where `Math.random` and `crypto.getRandomValues` draw from. */
  luck = undefined;
  /** The next to run is last. */
  #events = [];
  #ticks = [];

  after(delayMs, run) {
    const event = { at: this.now + delayMs, run };
    const events = this.#events;
    let index = events.length;
    for (; index > 0 && events[index - 1].at <= event.at; index--) events[index] = events[index - 1];
    return (events[index] = event);
  }

  /** As synchronous work does. What falls due meanwhile runs late, in its order. */
  block(ms) {
    this.now += ms;
  }

  /** As the death of a process does. */
  dropClientTimers() {
    for (const timer of this.clientTimers) this.#clearTimer(timer);
  }

  /** Runs turns with the globals replaced, until `goesOn`, which is asked between any two, says no. */
  async run(goesOn, onThrow) {
    const restore = this.#replaceGlobals();
    await new Promise((done) => {
      // A real tick that is queued from a promise reaction runs when no reaction is left.
      const again = () => realNextTick(step);
      const step = () => {
        try {
          if (this.#ticks.length === 0) {
            if (!goesOn()) return done();
            this.#runEvent();
          }
          for (const tick of this.#ticks) tick();
        } catch (thrown) {
          onThrow(thrown);
          return done();
        }
        this.#ticks.length = 0;
        void resolved.then(again);
      };
      step();
    });
    restore();
  }

  #runEvent() {
    let event = this.#events.pop();
    while (!event.run) event = this.#events.pop();
    this.now = Math.max(this.now, event.at);
    this.turn++;
    this.clientTimers.delete(event);
    event.run();
  }

  #setTimer(delayMs, run) {
    const timer = this.after(delayMs, run);
    this.clientTimers.add(timer);
    return timer;
  }

  #clearTimer = (timer) => {
    if (this.clientTimers.delete(timer)) timer.run = undefined;
  };

  #replaceGlobals() {
    const replacements = [
      [globalThis, 'setTimeout', (run, delayMs) => this.#setTimer(Math.max(1, delayMs), run)],
      [globalThis, 'setImmediate', (run) => this.#setTimer(0, run)],
      [globalThis, 'clearTimeout', this.#clearTimer],
      [globalThis, 'clearImmediate', this.#clearTimer],
      [process, 'nextTick', (run, ...values) => void this.#ticks.push(() => run(...values))],
      [performance, 'now', () => this.now],
      [Date, 'now', () => EPOCH + this.now + this.wallErrorMs],
      [Math, 'random', () => this.luck.fraction()],
      // Unlike packet ids, these are too many to meet by chance, so they differ even between equally lucky processes.
      [
        crypto,
        'getRandomValues',
        (array) => array.map(() => new Random(this.luck.between(0, 0xffff), this.turn).between(0, 0xffff)),
      ],
    ];
    const originals = replacements.map(([owner, name]) => owner[name]);
    for (const [owner, name, fake] of replacements) owner[name] = fake;
    return () => replacements.forEach(([owner, name], index) => (owner[name] = originals[index]));
  }
}
