import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { diskStore } from '../../src/store/index.js';
import { MqttClient } from '../../src/index.js';
import { client, deadUrl, embedded, failure, folder, run } from './command.js';

const TOPIC = 'a\u202e\u2028b';
const SHOWN = 'a\\u202e\\u2028b';
const PAYLOAD = '\x1b[2J\x9b\u202e';

test('sub escapes a topic and leaves its payload, and as JSON escapes both', async () => {
  const { url, at } = await embedded();
  await (await client(url)).publish(TOPIC, PAYLOAD, { retain: true, userProperties: { [TOPIC]: TOPIC } });
  expect((await run(`sub ${at} -t # -C 1 -v`)).stdout).toBe(`${SHOWN} ${PAYLOAD}\n`);
  const { stdout } = await run(`sub ${at} -t # -C 1 --json`);
  expect(stdout).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(stdout)).toMatchObject({ topic: TOPIC, payload: PAYLOAD, userProperties: [[TOPIC, TOPIC]] });
});

test('queue escapes what a store holds', async () => {
  const path = folder();
  const writer = new MqttClient({ brokers: await deadUrl(), clientId: TOPIC, store: diskStore(path), logger: false });
  await writer.enqueue(TOPIC, PAYLOAD);
  await writer.close({ timeoutMs: 0 });
  const [summary, json] = [await run('queue', [path]), await run('queue --json', [path])];
  expect(summary.stdout + json.stdout).toMatch(/^[ -~\n]+$/);
  expect(summary.stdout).toContain(SHOWN);
  expect(JSON.parse(json.stdout)).toMatchObject({ topic: TOPIC, payload: PAYLOAD });
});

test('a key in place of its path is not repeated', async () => {
  const key = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
  const outcome = await run('broker', [`--cafile=${key}`]);
  expect(outcome).toEqual(failure(/cannot read --cafile/));
  expect(outcome.stderr).not.toContain(key.split('\n')[1].slice(0, 16));
});
