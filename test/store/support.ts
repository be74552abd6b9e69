import { createHash } from 'node:crypto';
import { cpSync, mkdtempSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, expect } from '@jest/globals';
import { type Changes, type Selection, type Snapshot, type StoredMessage } from '../../src/store/queue/storage.js';
import type { Store } from '../../src/session/store.js';
import { storageOf } from '../../src/store/queue/store.js';

const cleanups: (() => unknown)[] = [];

afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** Runs after the current test, last one first. */
export function afterTest(cleanup: () => unknown): void {
  cleanups.push(cleanup);
}

export function tempFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-store-'));
  afterTest(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The copy of a store that is open is what `kill -9` would leave. */
export function copyOf(folder: string): string {
  const copy = tempFolder();
  cpSync(folder, copy, { recursive: true });
  return copy;
}

/** Every name below `folder`, with its time of change and its content. */
export function fingerprint(folder: string): string[] {
  return ['.', ...readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort()].map((name) => {
    const stats = statSync(join(folder, name));
    // Closing any descriptor of a lock file would give up this process's lock on it.
    const content = stats.isFile() && stats.size > 0 ? readFileSync(join(folder, name)) : '';
    return `${name} ${stats.mtimeMs} ${createHash('sha1').update(content).digest('hex')}`;
  });
}

export function folderBytes(folder: string): number {
  return readdirSync(folder).reduce(
    (sum, name) => sum + (statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0),
    0,
  );
}

/** The path of the largest file whose name matches. */
export function fileIn(folder: string, pattern: RegExp): string {
  const paths = readdirSync(folder)
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));
  return paths.sort((a, b) => statSync(b).size - statSync(a).size)[0];
}

export function edit(path: string, change: (bytes: Buffer) => Uint8Array | void): void {
  const bytes = readFileSync(path);
  writeFileSync(path, change(bytes) ?? bytes);
}

export function range(first: number, last: number): number[] {
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

/** A seeded generator of numbers in [0, 1). */
export function seeded(seed: number): () => number {
  let count = 0;
  return () => createHash('sha1').update(`${seed}/${count++}`).digest().readUInt32LE() / 2 ** 32;
}

export function messageAt(seq: number, fields: Partial<StoredMessage> = {}, payloadBytes = 100): StoredMessage {
  const payload = new TextEncoder().encode(`<${seq}>`.padEnd(payloadBytes, '.'));
  return {
    seq,
    topic: 't',
    payload,
    qos: 1,
    retain: false,
    properties: undefined,
    expiresAt: 0,
    transient: false,
    ...fields,
  };
}

/** Plays the client's part towards a store: it keeps the totals, and collects the reports of damage. */
export class Driver {
  readonly problems: string[] = [];
  readonly storage;
  snapshot!: Snapshot;
  totals = { messages: 0, bytes: 0, lastSeq: 0 };

  private constructor(store: Store) {
    this.storage = storageOf(store)!;
  }

  static async open(store: Store, clientId = 'gateway'): Promise<Driver> {
    const driver = new Driver(store);
    driver.snapshot = await driver.storage.open(clientId, (problem) => driver.problems.push(problem));
    driver.totals = driver.snapshot.totals;
    afterTest(() => driver.close());
    return driver;
  }

  /** Removed messages are taken to have the size of `messageAt`'s. */
  async commit(changes: Partial<Changes>, payloadBytes = 100): Promise<void> {
    const { added = [], removed = new Set<number>() } = changes;
    const messages = this.totals.messages + added.length - removed.size;
    const lastSeq = Math.max(this.totals.lastSeq, ...added.map(({ seq }) => seq));
    const totals = { messages, bytes: messages * (payloadBytes + 1), lastSeq };
    await this.storage.commit({
      added,
      removed,
      flights: new Map(),
      received: new Map(),
      note: undefined,
      totals,
      ...changes,
    });
    this.totals = totals;
  }

  async add(first: number, last: number, groupSize = 500, payloadBytes = 100): Promise<void> {
    for (let seq = first; seq <= last; seq += groupSize) {
      const added = range(seq, Math.min(last, seq + groupSize - 1)).map((n) => messageAt(n, {}, payloadBytes));
      await this.commit({ added }, payloadBytes);
    }
  }

  remove(seqs: number[], payloadBytes = 100): Promise<void> {
    return this.commit({ removed: new Set(seqs) }, payloadBytes);
  }

  async all(selection?: Selection): Promise<StoredMessage[]> {
    const messages: StoredMessage[] = [];
    for (;;) {
      const page = await this.storage.read(messages.at(-1)?.seq ?? 0, 2000, 2 ** 22, selection);
      if (page.length === 0) return messages;
      messages.push(...page);
    }
  }

  /** The numbers of all messages. It throws if one has another's payload. */
  async seqs(selection?: Selection): Promise<number[]> {
    return (await this.all(selection)).map(({ seq, payload }) => {
      const text = Buffer.from(payload).toString();
      if (text !== `<${seq}>`.padEnd(text.length, '.')) throw new Error(`message ${seq} is garbled`);
      return seq;
    });
  }

  close(): Promise<void> {
    return this.storage.close();
  }
}

export function storeFailed(message: RegExp): object {
  return { code: 'store-failed', message: expect.stringMatching(message) };
}
