// A device that hands out one file in chunks. It keeps no state for a transfer, so it can be killed at any moment.
// file-fetch.js is the other half.
//
//   head -c 20000000 /dev/urandom > recording.bin
//   node examples/file-device.js mqtt://localhost recording.bin
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { connect, respond, router, topic } from 'holdfast-mqtt';
import { z } from 'zod';

const [url = 'mqtt://localhost', path = 'recording.bin'] = process.argv.slice(2);
const Chunk = z.object({ offset: z.int().min(0), length: z.int().min(1).max(1_048_576) });

const file = await open(path);
const hash = createHash('sha256');
for await (const bytes of file.createReadStream({ autoClose: false })) hash.update(bytes);
const info = JSON.stringify({ size: (await file.stat()).size, sha256: hash.digest('hex') });

async function read({ value: { offset, length } }) {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
  return buffer.subarray(0, bytesRead);
}

const app = router()
  .on(topic('examples/file/info'), () => info)
  .on(topic('examples/file/chunk', Chunk), read);

const client = await connect(url);
const stop = new AbortController();
process.once('SIGINT', () => stop.abort());

const requests = await client.subscribe(app.filters());
console.log(`serving ${info}`);
await requests.forEach(respond(app.handle), { concurrency: 4, signal: stop.signal });
await Promise.all([client.close(), file.close()]);
