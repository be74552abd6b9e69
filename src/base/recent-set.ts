import { LazySet } from './lazy.js';

/** A set that forgets its oldest member when it grows past `limit`. Adding a member again makes it the newest. */
export class RecentSet<T> extends LazySet<T> {
  constructor(private readonly limit: number) {
    super();
  }

  override add(value: T): void {
    this.delete(value);
    super.add(value);
    if (this.size > this.limit) this.delete(this.first as T);
  }
}
