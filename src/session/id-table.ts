/**
 * A map from packet ids, several times as fast as a `Map` that is forever filled and emptied. An id's low bits are its
 * place. Ids in use lie close together, so it stays small: it doubles when two collide, to 65,536 places at most.
 */
export class IdTable<T> {
  size = 0;
  #ids = [0];
  #values: (T | undefined)[] = [undefined];

  get(id: number): T | undefined {
    const place = id & (this.#ids.length - 1);
    return this.#ids[place] === id ? this.#values[place] : undefined;
  }

  set(id: number, value: T): void {
    const place = id & (this.#ids.length - 1);
    const occupant = this.#ids[place];
    if (occupant !== 0 && occupant !== id) {
      this.#grow();
      this.set(id, value);
      return;
    }
    if (occupant === 0) this.size++;
    this.#ids[place] = id;
    this.#values[place] = value;
  }

  delete(id: number): void {
    const place = id & (this.#ids.length - 1);
    if (this.#ids[place] !== id) return;
    this.#ids[place] = 0;
    this.#values[place] = undefined;
    this.size--;
  }

  values(): T[] {
    return this.#values.filter((value) => value !== undefined);
  }

  #grow(): void {
    const ids = this.#ids;
    const values = this.#values;
    this.#ids = new Array<number>(ids.length * 2).fill(0);
    this.#values = new Array<T | undefined>(ids.length * 2).fill(undefined);
    this.size = 0;
    ids.forEach((id, place) => {
      if (id !== 0) this.set(id, values[place] as T);
    });
  }
}
