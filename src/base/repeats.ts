const FOLD_MS = 60_000;
const MOST_FOLDED = 256;

/** Lets a line that repeats into a log once a minute. */
export class Repeats {
  readonly #lines = new Map<string, { writtenAt: number; skipped: number }>();

  /** Returns undefined if the line is to be skipped, and otherwise words to add to it, on how many were. */
  note(line: string, now: number): string | undefined {
    const earlier = this.#lines.get(line);
    if (earlier && now - earlier.writtenAt < FOLD_MS) {
      earlier.skipped++;
      return undefined;
    }
    if (this.#lines.size >= MOST_FOLDED) this.#lines.clear();
    this.#lines.set(line, { writtenAt: now, skipped: 0 });
    return earlier?.skipped ? ` (and ${earlier.skipped} more times)` : '';
  }
}
