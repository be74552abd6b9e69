import { copyFile, link, mkdir, mkdtemp, rm, stat, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import type { Selection, StoredMessage } from '../queue/storage.js';
import { failure, hasCode, storeFailed } from '../errors.js';
import type { Identity } from '../identity.js';
import type { InspectedMessage, StoreInspection } from '../inspection.js';
import { LevelStorage } from '../level-storage.js';
import { DiskMedium } from './disk-medium.js';
import { readWhatIsLeft, writeSynced } from './files.js';
import { PROGRESS, SALVAGE, dataFiles, fileName, filesSetAside, storeName } from './folder.js';
import { MARKER_LOST, readOwnership, writeMarker } from './marker.js';
import { readProgress } from './progress-file.js';
import { inventoryIfSound } from './survey.js';

/** A running client may replace files while they are being copied. */
const ATTEMPTS = 20;
const PAGE_MESSAGES = 1000;
const PAGE_BYTES = 1024 * 1024;

/** Opening LevelDB rewrites files and needs its lock, so this opens a copy. Tables never change, and are linked. */
export async function inspect(directory: string): Promise<StoreInspection> {
  const name = storeName(directory);
  let copy: string | undefined;
  const removeCopy = async (): Promise<void> => {
    if (copy !== undefined) await rm(copy, { recursive: true, force: true });
  };
  try {
    const { identity, markerLost } = await readOwnership(directory, name);
    if (!identity) {
      throw storeFailed(markerLost ? `${name} has lost its client id` : `there is no store in ${directory}`);
    }
    const problems = markerLost ? [`${name} is damaged (${MARKER_LOST})`] : [];
    const folder = (copy = await mkdtemp(join(tmpdir(), 'holdfast-mqtt-inspect-')));
    await copyStore(directory, folder, identity);

    const storage = new LevelStorage(name, () => new DiskMedium(folder, name), false);
    const { totals, flights, received } = await storage.open(identity.clientId, (problem) => problems.push(problem));
    return {
      clientId: identity.clientId,
      format: identity.format,
      totals: { messages: totals.messages, bytes: totals.bytes },
      flights,
      received: [...received.keys()],
      problems,
      messages: () => messagesOf(storage),
      close: () => storage.close().finally(removeCopy),
    };
  } catch (error) {
    await removeCopy();
    throw failure(name, 'inspected', error);
  }
}

async function* selected(storage: LevelStorage, selection: Selection): AsyncGenerator<StoredMessage, undefined> {
  for (let afterSeq = 0; ;) {
    const page = await storage.read(afterSeq, PAGE_MESSAGES, PAGE_BYTES, selection);
    if (page.length === 0) return;
    yield* page;
    afterSeq = page[page.length - 1].seq;
  }
}

async function* messagesOf(storage: LevelStorage): AsyncGenerator<InspectedMessage, undefined> {
  const urgent = selected(storage, 'urgent');
  let next = (await urgent.next()).value;
  for await (const message of selected(storage, 'ordinary')) {
    for (; next && next.seq < message.seq; next = (await urgent.next()).value) yield shown(next);
    yield shown(message);
  }
  for (; next; next = (await urgent.next()).value) yield shown(next);
}

function shown(message: StoredMessage): InspectedMessage {
  const { seq, topic, payload, qos, retain, expiresAt, transient, urgent = false, replace = false } = message;
  return { seq, topic, payload, qos, retain, expiresAt: expiresAt || undefined, request: transient, urgent, replace };
}

async function copyStore(from: string, to: string, identity: Identity): Promise<void> {
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    await rm(to, { recursive: true, force: true });
    await mkdir(to, { mode: 0o700 });
    await writeMarker(to, identity);
    try {
      if (await copyOnce(from, to)) return;
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  }
  throw storeFailed(`${storeName(from)} changes too fast to be inspected: try again, or stop its client`);
}

/** False if the set of files changed meanwhile. */
async function copyOnce(from: string, to: string): Promise<boolean> {
  // The progress goes first, so that it is not ahead of the logs.
  const note = await readProgress(from);
  if (note) await copyFile(join(from, PROGRESS), join(to, PROGRESS));
  const mayBeInUse = note?.pid !== 0;
  const before = await fingerprint(from);
  const inventory = await inventoryIfSound(from);

  if (inventory) {
    const { manifest, logs, tables } = inventory;
    if (manifest !== undefined) await writeSynced(join(to, 'CURRENT'), Buffer.from(`${manifest}\n`));
    for (const file of manifest === undefined ? [] : [manifest, ...logs])
      await copyWhatIsLeft(join(from, file), join(to, file));
    for (const { number } of tables) {
      await share(join(from, fileName(number, 'ldb')), join(to, fileName(number, 'ldb')), mayBeInUse);
    }
  } else {
    // Straight into the salvage folder, where LevelDB cannot write to a linked file by reusing its name.
    await mkdir(join(to, SALVAGE));
    const files = [...(await filesSetAside(from)), ...(await dataFiles(from))];
    for (const [i, path] of files.entries()) {
      await share(path, join(to, SALVAGE, `${String(i).padStart(6, '0')}-${basename(path)}`), mayBeInUse);
    }
  }
  return (await fingerprint(from)) === before;
}

/** Changes whenever LevelDB starts a log, or adds or drops a table. */
async function fingerprint(directory: string): Promise<string> {
  const manifest = (await inventoryIfSound(directory))?.manifest;
  const size = manifest === undefined ? 0 : (await stat(join(directory, manifest))).size;
  return [manifest, size, ...(await dataFiles(directory))].join();
}

/** A hard link needs one file system. A symbolic link would dangle once a running client had deleted the file. */
async function share(path: string, copy: string, mayBeInUse: boolean): Promise<void> {
  await link(path, copy)
    .catch(() => (mayBeInUse ? copyFile(path, copy) : symlink(path, copy)))
    .catch(() => copyWhatIsLeft(path, copy));
}

async function copyWhatIsLeft(path: string, copy: string): Promise<void> {
  await copyFile(path, copy).catch(async (error: unknown) => {
    const bytes = hasCode(error, 'EIO') && (await readWhatIsLeft(path));
    if (!bytes) throw error;
    await writeSynced(copy, bytes);
  });
}
