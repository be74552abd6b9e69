import type { Delivery } from './message.js';

interface Entry {
  readonly delivery: Delivery;
  readonly order: number;
  next: Entry | undefined;
}

class Lane {
  first: Entry | undefined;
  #last: Entry | undefined;

  push(entry: Entry): void {
    entry.next = undefined;
    if (this.#last) this.#last.next = entry;
    else this.first = entry;
    this.#last = entry;
  }

  shift(): Entry | undefined {
    const entry = this.first;
    this.first = entry?.next;
    if (!this.first) this.#last = undefined;
    return entry;
  }
}

/** A session's unsent messages, in order. QoS 0 has a lane of its own, so that it can pass when the window is full. */
export class Backlog {
  #lanes = { plain: new Lane(), acknowledged: new Lane() };
  #nextOrder = 0;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  push(delivery: Delivery): void {
    this.#add({ delivery, order: this.#nextOrder++, next: undefined });
  }

  /** The oldest message that may be sent. */
  shift(windowIsOpen: boolean): Delivery | undefined {
    return this.#take(this.#lanes, windowIsOpen)?.delivery;
  }

  /** Takes out the messages that `test` picks, oldest first. */
  remove(test: (delivery: Delivery) => boolean): Delivery[] {
    const old = this.#lanes;
    this.#lanes = { plain: new Lane(), acknowledged: new Lane() };
    const removed: Delivery[] = [];
    for (let entry = this.#take(old, true); entry; entry = this.#take(old, true)) {
      if (test(entry.delivery)) removed.push(entry.delivery);
      else this.#add(entry);
    }
    return removed;
  }

  #add(entry: Entry): void {
    this.#lanes[entry.delivery.qos === 0 ? 'plain' : 'acknowledged'].push(entry);
    this.#length++;
  }

  #take({ plain, acknowledged }: Record<'plain' | 'acknowledged', Lane>, windowIsOpen: boolean): Entry | undefined {
    const goesFirst = windowIsOpen && (acknowledged.first?.order ?? Infinity) < (plain.first?.order ?? Infinity);
    const entry = (goesFirst ? acknowledged : plain).shift();
    if (entry) this.#length--;
    return entry;
  }
}
