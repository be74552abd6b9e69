import { Alarm, type Clock } from '../base/clock.js';

/** A link that lasts this long can carry a whole window. */
const LASTING_MS = 10_000;

/**
 * The Receive Maximum to announce. A broker resends a whole window at once, and a link that dies within that many bytes
 * never carries an acknowledgement back: the same messages would come for ever. One at a time gets through. It narrows
 * at the first sign, since Mosquitto never takes back what a wide link has let it put in flight.
 */
export class InboundWindow {
  size: number;
  #connectedAt = 0;
  readonly #alarm: Alarm;

  constructor(
    private readonly fullSize: number,
    private readonly clock: Clock,
    /** Only a new CONNECT can widen it again. */
    reconnect: () => void,
  ) {
    this.size = fullSize;
    this.#alarm = new Alarm(clock, () => {
      this.size = fullSize;
      reconnect();
    });
  }

  connected(): void {
    this.#connectedAt = this.clock.now();
    if (this.size < this.fullSize) this.#alarm.within(LASTING_MS);
  }

  linkEnded(cutWhileResending: boolean): void {
    this.#alarm.clear();
    if (cutWhileResending && this.clock.now() - this.#connectedAt < LASTING_MS) this.size = 1;
  }
}
