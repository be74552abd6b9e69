/** Consecutive sequence numbers, both ends included. */
export type Run = [first: number, last: number];

/** Runs are kept in blocks, so that a change moves few of them however many holes the queue has. */
const BLOCK_RUNS = 256;

/** Rising or not, `seqs` as runs in rising order. */
export function runsOf(seqs: Iterable<number>): Run[] {
  const runs: Run[] = [];
  let run: Run | undefined;
  for (const seq of Float64Array.from(seqs).sort()) {
    if (run && seq <= run[1] + 1) run[1] = seq;
    else runs.push((run = [seq, seq]));
  }
  return runs;
}

/** The first index below `length` at which `reached` holds, or `length`. */
function search(length: number, reached: (index: number) => boolean): number {
  let low = 0;
  let high = length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** A set of sequence numbers whose memory grows with its holes, not with its size. A plain queue is a single run. */
export class SeqSet {
  readonly #blocks: Run[][] = [];

  /** The highest number, or 0 if there is none. */
  get last(): number {
    return this.#blocks.at(-1)?.at(-1)?.[1] ?? 0;
  }

  /** Takes time in proportion to the number of runs. */
  get size(): number {
    return this.#blocks.flat().reduce((sum, [first, last]) => sum + last - first + 1, 0);
  }

  has(seq: number): boolean {
    const run = this.#runFrom(seq);
    return run !== undefined && run[0] <= seq;
  }

  add(first: number, last: number): void {
    if (first > last) return;
    this.delete(first, last);
    const before = this.#runFrom(first - 1);
    if (before?.[1] === first - 1) before[1] = last;
    else this.#insert([first, last]);
  }

  delete(first: number, last: number): void {
    for (let run = this.#runFrom(first); run && run[0] <= last; run = this.#runFrom(first)) {
      const end = run[1];
      if (run[0] < first) {
        run[1] = first - 1;
        if (end > last) this.#insert([last + 1, end]);
      } else if (end > last) {
        run[0] = last + 1;
      } else {
        const [block, index] = this.#locate(first);
        this.#blocks[block].splice(index, 1);
        if (this.#blocks[block].length === 0) this.#blocks.splice(block, 1);
      }
    }
  }

  /** The runs from `seq` on. */
  *runs(seq = 0): Generator<Run, undefined> {
    for (let [block, index] = this.#locate(seq); block < this.#blocks.length; block++, index = 0) {
      const runs = this.#blocks[block];
      for (; index < runs.length; index++) yield [Math.max(seq, runs[index][0]), runs[index][1]];
    }
  }

  /** The place of the first run that ends at or after `seq`. */
  #locate(seq: number): [block: number, index: number] {
    const blocks = this.#blocks;
    const block = search(blocks.length, (i) => blocks[i][blocks[i].length - 1][1] >= seq);
    if (block === blocks.length) return [block, 0];
    return [block, search(blocks[block].length, (i) => blocks[block][i][1] >= seq)];
  }

  #runFrom(seq: number): Run | undefined {
    const [block, index] = this.#locate(seq);
    return this.#blocks.at(block)?.[index];
  }

  #insert(run: Run): void {
    const blocks = this.#blocks;
    if (blocks.length === 0) {
      blocks.push([run]);
      return;
    }
    let [block, index] = this.#locate(run[0]);
    if (block === blocks.length) index = blocks[--block].length;
    blocks[block].splice(index, 0, run);
    if (blocks[block].length > BLOCK_RUNS) blocks.splice(block + 1, 0, blocks[block].splice(BLOCK_RUNS / 2));
  }
}
