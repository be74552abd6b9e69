import type { KeyRange } from './keys.js';
import type { Operation, Row } from './medium.js';

/** The part of an abstract-level database that {@link levelStore} uses. Every one of version 2 or later has it. */
export interface LevelDatabase {
  /** Whether it is open. */
  readonly status: string;
  /** Opens it, unless it is open. */
  open(): Promise<void>;
  /** Closes it. */
  close(): Promise<void>;
  /** Applies the operations, all or none. */
  batch(
    operations: ({ type: 'put'; key: string; value: Uint8Array } | { type: 'del'; key: string })[],
    options: object,
  ): Promise<void>;
  /** Reads a range of keys in order. */
  iterator(options: object): { nextv(size: number): Promise<unknown[]>; close(): Promise<void> };
}

/** @internal */
export const ENCODINGS = { keyEncoding: 'utf8', valueEncoding: 'view' } as const;

/** @internal */
export async function scanLevel(
  db: LevelDatabase,
  range: KeyRange | undefined,
  maxRows: number,
  maxBytes: number,
): Promise<Row[]> {
  const iterator = db.iterator({ ...ENCODINGS, ...range, highWaterMarkBytes: Math.min(maxBytes, 2 ** 30) });
  try {
    return (await iterator.nextv(maxRows)) as Row[];
  } finally {
    await iterator.close();
  }
}

/** @internal Values are copied: a database that keeps or clones a view takes the whole buffer behind it. */
export function writeLevel(db: LevelDatabase, operations: readonly Operation[]): Promise<void> {
  return db.batch(
    operations.map(({ key, value }) => (value ? { type: 'put', key, value: value.slice() } : { type: 'del', key })),
    { ...ENCODINGS, sync: true },
  );
}
