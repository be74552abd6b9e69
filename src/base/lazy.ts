/**
 * A `Set` or `Map` takes over 150 bytes when it is empty, and a client has two dozen that most programs never fill. These
 * make theirs when the first member comes.
 */
const NOTHING: readonly never[] = [];

export class LazySet<T> implements Iterable<T> {
  size = 0;
  #set: Set<T> | undefined;

  get first(): T | undefined {
    return this.#set?.values().next().value;
  }

  has(value: T): boolean {
    return this.#set?.has(value) === true;
  }

  add(value: T): void {
    this.size = (this.#set ??= new Set()).add(value).size;
  }

  delete(value: T): boolean {
    const had = this.#set?.delete(value) === true;
    if (had) this.size--;
    return had;
  }

  clear(): void {
    this.#set?.clear();
    this.size = 0;
  }

  [Symbol.iterator](): Iterator<T> {
    return (this.#set ?? NOTHING).values();
  }
}

export class LazyMap<K, V> implements Iterable<[K, V]> {
  size = 0;
  #map: Map<K, V> | undefined;

  get first(): [K, V] | undefined {
    return this.#map?.entries().next().value;
  }

  has(key: K): boolean {
    return this.#map?.has(key) === true;
  }

  get(key: K): V | undefined {
    return this.#map?.get(key);
  }

  set(key: K, value: V): void {
    this.size = (this.#map ??= new Map<K, V>()).set(key, value).size;
  }

  delete(key: K): boolean {
    const had = this.#map?.delete(key) === true;
    if (had) this.size--;
    return had;
  }

  clear(): void {
    this.#map?.clear();
    this.size = 0;
  }

  keys(): IterableIterator<K, undefined> {
    return this.#map?.keys() ?? NOTHING.values();
  }

  values(): IterableIterator<V, undefined> {
    return (this.#map ?? NOTHING).values();
  }

  [Symbol.iterator](): Iterator<[K, V], undefined> {
    return this.#map?.entries() ?? NOTHING.values();
  }
}
