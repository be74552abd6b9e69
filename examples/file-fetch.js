// Fetches the file of file-device.js in chunks, through cut links and restarts of the device, and checks its hash.
//
//   node examples/file-fetch.js mqtt://localhost copy.bin
import { createHash } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { connect } from 'holdfast-mqtt';
import { z } from 'zod';

const [url = 'mqtt://localhost', path = 'copy.bin'] = process.argv.slice(2);
const Info = z.object({ size: z.int().min(0), sha256: z.string() });
const CHUNK_BYTES = 65_536; // AWS IoT Core takes at most 128 KB
const AT_ONCE = 4;
const TIMEOUT_MS = { shortest: 2000, longest: 60_000 };

const client = await connect(url);
const stop = new AbortController();
const { signal } = stop;
process.once('SIGINT', () => stop.abort());

// A cut can lose a reply, and a dead device sends none. Reading is safe to repeat, so the cure for both is to ask again.
// The wait follows the time that replies take, or a slow link would fill with repeats.
let usualMs = TIMEOUT_MS.shortest;
async function insist(topic, payload) {
  for (let timeoutMs = usualMs; ; timeoutMs = Math.min(2 * timeoutMs, TIMEOUT_MS.longest)) {
    const start = performance.now();
    try {
      const reply = await client.request(topic, payload, { timeoutMs, signal });
      usualMs = Math.max(TIMEOUT_MS.shortest, Math.round(3 * (performance.now() - start)));
      return reply;
    } catch (error) {
      if (error.code !== 'timeout') throw error;
      console.error(`asking again: ${error.message}`);
    }
  }
}

function* rangesOf(size) {
  for (let offset = 0; offset < size; offset += CHUNK_BYTES) yield { offset, length: CHUNK_BYTES };
}

async function* checked(replies, { size, sha256 }) {
  const hash = createHash('sha256');
  let [bytes, shown] = [0, 0];
  for await (const { payload } of replies) {
    hash.update(payload);
    bytes += payload.length;
    const percent = Math.floor((100 * bytes) / size);
    if (percent > shown) console.log(`${(shown = percent)}% of ${size} bytes`);
    yield payload;
  }
  if (hash.digest('hex') !== sha256) throw new Error('the hash is wrong: has the file changed on the device?');
}

const partial = `${path}.part`;
try {
  const info = (await insist('examples/file/info', '')).json(Info);
  const fetchChunk = (range) => insist('examples/file/chunk', JSON.stringify(range));
  const replies = Readable.from(rangesOf(info.size)).map(fetchChunk, { concurrency: AT_ONCE }); // keeps their order
  await pipeline(checked(replies, info), createWriteStream(partial, { flush: true }));
  await rename(partial, path);
  console.log(`saved ${path}, with SHA-256 ${info.sha256}`);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
  stop.abort();
  await rm(partial, { force: true });
} finally {
  await client.close();
}
