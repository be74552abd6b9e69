/** An item that is its own link, so it is in one list at most. Only the list touches these fields. */
export interface Linked<T extends Linked<T>> {
  list: List<T> | undefined;
  previous: T | undefined;
  next: T | undefined;
}

/** A doubly linked list: adding at an end and removing from anywhere cost the same at any length. */
export class List<T extends Linked<T>> {
  first: T | undefined = undefined;
  last: T | undefined = undefined;
  size = 0;

  /** Takes the item out of the list that it was in. */
  push(item: T): void {
    item.list?.remove(item);
    this.link(item, this.last);
  }

  /** Keeps the list in rising order of `rank`. Quick when the item belongs near an end. */
  insert(item: T, rank: (item: T) => number): void {
    item.list?.remove(item);
    const own = rank(item);
    let previous = this.first !== undefined && own < rank(this.first) ? undefined : this.last;
    while (previous !== undefined && rank(previous) > own) previous = previous.previous;
    this.link(item, previous);
  }

  /** Like `insert` for many items that are in order themselves, in one pass: from the front, or from `after`. */
  merge(items: Iterable<T>, rank: (item: T) => number, after?: T): void {
    let previous = after;
    for (const item of items) {
      item.list?.remove(item);
      for (let next = previous ? previous.next : this.first; next && rank(next) <= rank(item); next = next.next) {
        previous = next;
      }
      this.link(item, previous);
      previous = item;
    }
  }

  remove(item: T): void {
    const { previous, next } = item;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    item.list = item.previous = item.next = undefined;
    this.size--;
  }

  /** Puts `item`, which is in no list, in the place of `old`. */
  replace(old: T, item: T): void {
    this.link(item, old);
    this.remove(old);
  }

  /** A copy of the first `most` items, which stays whole while the list changes. */
  toArray(most = Infinity): T[] {
    const items: T[] = [];
    for (let item = this.first; item && items.length < most; item = item.next) items.push(item);
    return items;
  }

  /** Empties the list, and returns what it held. */
  takeAll(): T[] {
    const items = this.toArray();
    for (const item of items) this.remove(item);
    return items;
  }

  protected link(item: T, previous: T | undefined): void {
    const next = previous === undefined ? this.first : previous.next;
    item.list = this;
    item.previous = previous;
    item.next = next;
    if (previous === undefined) this.first = item;
    else previous.next = item;
    if (next === undefined) this.last = item;
    else next.previous = item;
    this.size++;
  }
}

/** A place in a list for a value that is not its own link. */
export class Slot<T> implements Linked<Slot<T>> {
  list: List<Slot<T>> | undefined = undefined;
  previous: Slot<T> | undefined = undefined;
  next: Slot<T> | undefined = undefined;

  readonly value: T;

  constructor(value: T) {
    this.value = value;
  }

  leave(): void {
    this.list?.remove(this);
  }
}
