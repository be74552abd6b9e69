// Cuts one write to LevelDB short, with a limit on the size of files. Prints what a store accepted, and what it then holds.
import { execFileSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { levelStore } from 'holdfast-mqtt/store';

const [story, folder] = process.argv.slice(2);
const db = new ClassicLevel(folder);
const users = db.sublevel('users');
const accepted = [];
let refusal;

async function open(level) {
  const storage = levelStore(level)[Symbol.for('holdfast-mqtt.storage')];
  await storage.open('gateway', () => {});
  return storage;
}

function commit(storage, seq, bytes = 40_000) {
  const message = { seq, topic: 't', payload: new Uint8Array(bytes), qos: 1, retain: false, expiresAt: 0 };
  const totals = { messages: accepted.length + 1, bytes: (accepted.length + 1) * (bytes + 1), lastSeq: seq };
  return storage.commit({ added: [message], removed: new Set(), flights: new Map(), received: new Map(), totals });
}

async function add(storage, ...seqs) {
  for (const seq of seqs) {
    await commit(storage, seq).then(
      () => accepted.push(seq),
      (error) => (refusal = error.message),
    );
  }
}

process.on('SIGXFSZ', () => {});
const limitFiles = (bytes) => execFileSync('prlimit', [`--pid=${process.pid}`, `--fsize=${bytes}:`]);

/** Runs `write` while the log has room for only a few bytes more. It must fail. */
async function tear(write) {
  const log = readdirSync(folder).find((name) => name.endsWith('.log'));
  limitFiles(statSync(join(folder, log)).size + 20);
  const hasFailed = await write().then(
    () => false,
    () => true,
  );
  limitFiles('unlimited');
  if (!hasFailed) throw new Error('the write was not cut short');
}

/** A store that has accepted message 1, and failed on message 2. */
async function torn(level) {
  const storage = await open(level);
  await add(storage, 1);
  await tear(() => commit(storage, 2));
  return storage;
}

const mqtt = () => db.sublevel('mqtt');
const nested = () => db.sublevel('app').sublevel('mqtt');

/** Each resolves with the store to add to, and says where that is if not in the sublevel `mqtt`. */
const STORIES = {
  'a sublevel': async () => [await torn(mqtt())],
  'a sublevel of a sublevel': async () => [await torn(nested()), nested],
  async 'a new store on the same sublevel'() {
    await (await torn(mqtt())).close();
    return [await open(mqtt())];
  },
  async 'a store on another sublevel'() {
    const [storage, other] = [await open(mqtt()), await open(db.sublevel('other'))];
    await add(storage, 1);
    await tear(() => commit(other, 1));
    return [storage];
  },
  async 'a store that writes at the same time'() {
    const [storage, other] = [await open(mqtt()), await open(db.sublevel('other'))];
    await add(storage, 1);
    // The other's write is the first to fail, and its store is slow to hear of that.
    const batch = db.batch.bind(db);
    const { promise: hasFailed, fail } = failure();
    db.batch = (...args) =>
      batch(...args).catch(async (error) => {
        fail(error);
        await new Promise((resolve) => setTimeout(resolve, 200));
        throw error;
      });
    await tear(() => Promise.race([commit(other, 1), hasFailed]));
    return [storage];
  },
  async 'a sublevel whose root is reopened'() {
    const storage = await torn(nested());
    await db.close();
    await db.open();
    return [storage, nested];
  },
  'a whole database': async () => [await torn(db), () => db],
  async 'a whole database that failed as it opened'() {
    await tear(() => open(db));
    const storage = await open(db);
    await add(storage, 1);
    return [storage, () => db];
  },
};

function failure() {
  let fail;
  const promise = new Promise((_, reject) => (fail = reject));
  return { promise, fail };
}

await db.open();
if (!story.includes('whole')) await users.put('1', 'Ada');
const [storage, place = mqtt] = await STORIES[story]();
await add(storage, 3, 4);
const own = users.status === 'open' ? await users.get('1') : undefined;
await storage.close();
await db.close();
await db.open();
const found = (await (await open(place())).read(0, 100, 2 ** 24)).map(({ seq }) => seq);
console.log(JSON.stringify({ accepted, found, refusal, own }));
