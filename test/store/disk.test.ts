import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { describe, expect, jest, test } from '@jest/globals';
import { ClassicLevel } from 'classic-level';
import { storageOf } from '../../src/store/queue/store.js';
import { recordsIn } from '../../src/store/disk/folder.js';
import { diskStore, inspectStore } from '../../src/store/index.js';
import { jsonRecord, parseObject } from '../../src/store/record.js';
import { track, useVirtualTime } from '../support/scripted-broker.js';
import { Run, until } from './client-support.js';
import {
  Driver,
  afterTest,
  copyOf,
  edit,
  fileIn,
  fingerprint,
  folderBytes,
  messageAt,
  range,
  storeFailed,
  tempFolder,
} from './support.js';

useVirtualTime();
// Hundreds of syncs take long on a busy disk.
jest.setTimeout(120_000);

const HOLDER = fileURLToPath(new URL('programs/holder.js', import.meta.url));
const MIB = 2 ** 20;

/** Another process tries to open the store. */
async function holder(folder) {
  const child = spawn(process.execPath, [HOLDER, folder]);
  const ended = once(child, 'close');
  afterTest(() => (child.kill('SIGKILL'), ended));
  return { child, ended, said: String(await once(child.stdout, 'data')).trim() };
}

/** Puts another pid into the progress file. */
async function noteOwner(folder, pid) {
  const path = join(folder, 'holdfast-mqtt.progress');
  const [{ kind, tag, body }] = await recordsIn(path);
  writeFileSync(path, jsonRecord(kind, tag, { ...parseObject(body), pid }));
}

async function filled(texts) {
  const folder = tempFolder();
  const run = await Run.start({ store: diskStore(folder) });
  await run.enqueue(texts);
  await run.stop();
  return folder;
}

/** The client must fail its calls and close, without connecting and without changing `folder`. */
async function expectRefusal(folder, message, options = {}) {
  const before = fingerprint(folder);
  const run = new Run({ store: diskStore(folder), ...options });
  await expect(run.enqueue(['x'])).rejects.toMatchObject({ ...storeFailed(message), delivery: 'not-sent' });
  expect(await run.client.closed).toMatchObject(storeFailed(message));
  expect([run.broker.dials, run.errors]).toEqual([[], [expect.stringMatching(message)]]);
  expect(fingerprint(folder)).toEqual(before);
}

async function inspected(folder) {
  const inspection = await inspectStore(folder);
  afterTest(() => inspection.close());
  const messages = [];
  for await (const message of inspection.messages()) messages.push(message);
  return { ...inspection, messages, texts: messages.map(({ payload }) => Buffer.from(payload).toString()) };
}

describe('a folder that is not ours to open', () => {
  test('is refused while another process has it, and taken over once that one is killed', async () => {
    const folder = tempFolder();
    const { child, ended, said } = await holder(folder);
    expect(said).toBe('open');
    await expectRefusal(folder, new RegExp(`in use by another process \\(pid ${child.pid}\\)`));
    child.kill('SIGKILL');
    await ended;
    expect(await (await Run.start({ store: diskStore(folder) })).drain()).toEqual(['held']);
  });

  test('is refused to a second client and to a thread of this process, and stays locked after that', async () => {
    const folder = tempFolder();
    await Run.start({ store: diskStore(folder) });
    const alias = join(tempFolder(), 'alias');
    symlinkSync(folder, alias);
    await expectRefusal(alias, /in use by another client of this process/);

    const worker = new Worker(HOLDER, { argv: [folder], stdout: true });
    afterTest(() => worker.terminate());
    expect(String(await once(worker.stdout, 'data'))).toMatch(/in use by another thread of this process/);
    expect((await holder(folder)).said).toMatch(/in use by another process/);
  });

  // Elsewhere one process cannot see the open files of another.
  (process.platform === 'linux' ? test : test.skip)('stays locked when its owner has copied it', async () => {
    const folder = tempFolder();
    const run = await Run.start({ store: diskStore(folder) });
    copyOf(folder);
    expect((await holder(folder)).said).toContain(`in use by another process (pid ${process.pid})`);
    await run.enqueue(['a']);
    await run.stop();
    expect((await inspected(folder)).texts).toEqual(['a']);
  });

  test('is not locked by a process that has been given the pid of its last owner', async () => {
    const [folder, other] = [tempFolder(), tempFolder()];
    const crashed = await holder(folder);
    crashed.child.kill('SIGKILL');
    await crashed.ended;
    await noteOwner(folder, (await holder(other)).child.pid);
    expect(await (await Run.start({ store: diskStore(folder) })).drain()).toEqual(['held']);
  });

  test('stays open for the first client when a second is given the same store', async () => {
    const store = diskStore(tempFolder());
    const first = await Run.start({ store });
    expect(await new Run({ store }).client.closed).toMatchObject(storeFailed(/in use by another client/));
    await first.enqueue(['a']);
    expect(await first.drain()).toEqual(['a']);
  });

  test('is refused to another client id', async () => {
    await expectRefusal(await filled(['a']), /belongs to client id "tester", not "other"/, { clientId: 'other' });
  });

  test('is refused in a newer format', async () => {
    const folder = await filled(['a']);
    writeFileSync(join(folder, 'holdfast-mqtt.json'), '{ "format": 3, "owner": "tester" }');
    await expectRefusal(folder, /has format 3, which is newer than format 2 .*upgrade/);
  });

  test('is refused when it holds other files', async () => {
    const folder = tempFolder();
    writeFileSync(join(folder, '000003.log'), 'my notes');
    await expectRefusal(folder, /holds something else \(000003.log\)/);
  });

  test('is refused when it holds another LevelDB', async () => {
    const folder = tempFolder();
    const db = new ClassicLevel(folder);
    await db.put('user', 'Ada');
    await db.close();
    await expectRefusal(folder, /holds something else/);
  });

  test('is refused when it is a file', async () => {
    const folder = tempFolder();
    writeFileSync(join(folder, 'queue'), 'my notes');
    await expectRefusal(folder, /queue is not a folder/, { store: diskStore(join(folder, 'queue')) });
  });
});

describe('a store that is open', () => {
  const GONE = storeFailed(/has been deleted, moved or opened by another process/);

  test.each([
    ['deleted', (folder) => rmSync(folder, { recursive: true })],
    ['emptied', (folder) => readdirSync(folder).forEach((name) => rmSync(join(folder, name), { recursive: true }))],
    ['moved', (folder) => renameSync(folder, join(tempFolder(), 'moved'))],
    [
      'replaced by its copy',
      (folder) => {
        const copy = copyOf(folder);
        rmSync(folder, { recursive: true });
        renameSync(copy, folder);
      },
    ],
  ])('takes no message once its folder is %s, and the next client works', async (_, remove) => {
    const folder = tempFolder();
    const run = await Run.start({ store: diskStore(folder) });
    await run.enqueue(['before']);
    remove(folder);
    for (const text of ['a', 'b']) await expect(run.enqueue([text])).rejects.toMatchObject(GONE);
    await run.stop();
    const next = await Run.start({ store: diskStore(folder) });
    await next.enqueue(['after']);
    expect([(await next.drain()).filter((text) => text !== 'before'), next.errors]).toEqual([['after'], []]);
  });

  test('gives way to a process that could not see it, and nothing that either has accepted is lost', async () => {
    const folder = tempFolder();
    const run = await Run.start({ store: diskStore(folder) });
    await run.enqueue(['before']);
    copyOf(folder);
    await noteOwner(folder, 0);
    const { child, ended, said } = await holder(folder);
    expect(said).toBe('open');
    await expect(run.enqueue(['after'])).rejects.toMatchObject(GONE);
    await run.stop();
    child.stdin.end();
    await ended;
    expect(await inspected(folder)).toMatchObject({ texts: ['before', 'held'], problems: [] });
  });

  test('loses nothing when its log is deleted between two writes', async () => {
    const folder = tempFolder();
    const driver = await Driver.open(diskStore(folder));
    for (let seq = 1; seq < 30; seq += 10) {
      await driver.add(seq, seq + 4);
      rmSync(fileIn(folder, /\.log$/));
      await driver.add(seq + 5, seq + 9);
    }
    const after = await Driver.open(diskStore(copyOf(folder)));
    expect([await after.seqs(), after.problems]).toEqual([range(1, 30), []]);
  });
});

describe('the folder', () => {
  test('is created when the client opens it, with its parents, for its owner alone', async () => {
    const folder = join(tempFolder(), 'größe', 'a b');
    const store = diskStore(pathToFileURL(folder));
    expect(existsSync(folder)).toBe(false);
    await Run.start({ store });
    expect(statSync(folder).mode & 0o077).toBe(0);
  });

  test('may be the root of a file system, or have been opened in a file manager', async () => {
    const folder = tempFolder();
    mkdirSync(join(folder, 'lost+found'));
    writeFileSync(join(folder, '.DS_Store'), '');
    await expect((await Run.start({ store: diskStore(folder) })).client.enqueue('t', 'a')).resolves.toBeUndefined();
  });

  test('shrinks as the queue drains', async () => {
    const folder = tempFolder();
    const driver = await Driver.open(diskStore(folder));
    await driver.add(1, 4000, 50, 10_000);
    expect(folderBytes(folder)).toBeGreaterThan(38 * MIB);
    const remove = async (first, last) => {
      for (let seq = first; seq < last; seq += 50) await driver.remove(range(seq, seq + 49), 10_000);
    };
    await remove(1, 3000);
    await until(() => folderBytes(folder) < 18 * MIB);
    await remove(3001, 4000);
    await driver.close();
    expect(folderBytes(folder)).toBeLessThan(MIB / 8);
  });
});

test('the folder shrinks too when each process delivers only a little', async () => {
  const folder = tempFolder();
  const first = await Driver.open(diskStore(folder));
  await first.add(1, 1201, 50, 10_000);
  await first.close();
  for (let seq = 1; seq < 1200; seq += 200) {
    const driver = await Driver.open(diskStore(folder));
    await driver.remove(range(seq, seq + 199), 10_000);
    await driver.close();
  }
  expect(folderBytes(folder)).toBeLessThan(5 * MIB);
});

describe('a trickle in which each message replaces one', () => {
  const replace = (driver, seq, payloadBytes) =>
    driver.commit(
      { added: [messageAt(seq, { replace: true }, payloadBytes)], removed: new Set([seq - 1]) },
      payloadBytes,
    );

  test('costs one synced write a commit, and less than a sector of log', async () => {
    const folder = tempFolder();
    const driver = await Driver.open(diskStore(folder));
    await driver.add(1, 2);
    const file = await open(HOLDER);
    await file.close();
    const spies = [
      jest.spyOn(ClassicLevel.prototype, 'batch'),
      jest.spyOn(ClassicLevel.prototype, 'compactRange'),
      ...['sync', 'datasync'].map((method) => jest.spyOn(Object.getPrototypeOf(file), method)),
    ];
    afterTest(() => jest.restoreAllMocks());
    const before = folderBytes(folder);
    for (let seq = 3; seq < 203; seq++) await replace(driver, seq, 100);
    expect(spies.map((spy) => spy.mock.calls.length)).toEqual([200, 0, 0, 0]);
    expect((folderBytes(folder) - before) / 200).toBeLessThan(512);
  });

  test('leaves little on disk, though the oldest message stays', async () => {
    const folder = tempFolder();
    const driver = await Driver.open(diskStore(folder));
    await driver.add(1, 2, 2, 50_000);
    for (let seq = 3; seq < 400; seq++) await replace(driver, seq, 50_000);
    await until(() => folderBytes(folder) < 1.5 * MIB);
    expect(await driver.seqs()).toEqual([1, 399]);
  });
});

describe('a client', () => {
  test('reads a long backlog a page at a time, as it is sent', async () => {
    const folder = await filled(range(1, 20_000));
    const store = diskStore(folder);
    const storage = storageOf(store);
    const read = storage.read.bind(storage);
    let loaded = 0;
    storage.read = (...limits) => read(...limits).then((page) => ((loaded += page.length), page));
    const run = await Run.start({ store });
    await run.goOnline({ acknowledging: false, receiveMaximum: 10 });
    await until(() => run.sent.length === 10);
    expect(run.client.stats()).toMatchObject({ queued: 20_000, inflight: 10 });
    expect(loaded).toBeLessThanOrEqual(4000);
  });

  test('logs a loss as an error, and delivers the rest', async () => {
    const texts = range(1, 1000).map((n) => `reading ${n}.`);
    const folder = await filled(texts);
    edit(fileIn(folder, /\.log$/), (bytes) => void bytes[bytes.indexOf('reading 300.')]++);
    const run = await Run.start({ store: diskStore(folder) });
    expect(await run.drain()).toEqual(texts.filter((text) => text !== 'reading 300.'));
    expect(run.errors).toEqual([expect.stringMatching(/is damaged .*1 message lost/)]);
    expect(run.client.stats()).toMatchObject({ queued: 0, queuedBytes: 0 });
  });

  test('never sends the request of a process that was killed', async () => {
    const folder = tempFolder();
    const killed = await Run.start({ store: diskStore(folder) });
    track(killed.client.request('t', 'question'));
    await killed.enqueue(['reading']);
    const run = await Run.start({ store: diskStore(copyOf(folder)) });
    expect(await run.drain()).toEqual(['reading']);
  });
});

describe('inspectStore', () => {
  test('shows a store and leaves it as it was', async () => {
    const folder = await filled(range(1, 2500));
    await (await Run.start({ store: diskStore(folder) })).stop();
    const before = fingerprint(folder);
    expect(await inspected(folder)).toMatchObject({
      clientId: 'tester',
      format: 2,
      totals: { messages: 2500 },
      texts: range(1, 2500).map(String),
      problems: [],
    });
    expect(fingerprint(folder)).toEqual(before);
  });

  test('shows a store that is being written, and does not disturb its client', async () => {
    const folder = tempFolder();
    const driver = await Driver.open(diskStore(folder));
    await driver.add(1, 20, 20, 10_000);
    const writing = track(driver.add(21, 2000, 20, 10_000));
    do {
      const { messages, totals, problems } = await inspected(folder);
      expect([messages.map(({ seq }) => seq), problems]).toEqual([range(1, totals.messages), []]);
    } while (writing.state === 'pending');
    expect([await driver.seqs(), driver.problems]).toEqual([range(1, 2000), []]);
  });

  test('shows what a damaged store would deliver, and does not repair it', async () => {
    const folder = await filled(['a', 'b']);
    rmSync(join(folder, 'CURRENT'));
    const before = fingerprint(folder);
    expect(await inspected(folder)).toMatchObject({ texts: ['a', 'b'], problems: [expect.stringContaining(folder)] });
    expect(fingerprint(folder)).toEqual(before);
  });

  test('says that there is no store, and creates none', async () => {
    const folder = tempFolder();
    await expect(inspectStore(folder)).rejects.toMatchObject(storeFailed(/there is no store in/));
    await expect(inspectStore(join(folder, 'typo'))).rejects.toMatchObject(storeFailed(/there is no store in/));
    await expect(inspectStore('')).rejects.toMatchObject({ code: 'invalid-argument' });
    expect(readdirSync(folder)).toEqual([]);
  });
});
