import type { Linked, List } from '../../base/list.js';

/** The messages that came in one millisecond. It is in `unfinished`, oldest first, while the program has work left on any. */
export class Arrival implements Linked<Arrival> {
  list: List<Arrival> | undefined = undefined;
  previous: Arrival | undefined = undefined;
  next: Arrival | undefined = undefined;
  #entries = 0;

  constructor(
    readonly at: number,
    private readonly unfinished: List<Arrival>,
  ) {}

  count(change: 1 | -1): void {
    this.#entries += change;
    if (this.#entries === 0) this.unfinished.remove(this);
    else if (this.list === undefined) this.unfinished.insert(this, timeOf);
  }
}

function timeOf({ at }: Arrival): number {
  return at;
}
