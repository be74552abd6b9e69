import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { expect, test } from '@jest/globals';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { afterTest, range, seeded, tempFolder } from './support.js';

const PRODUCER = fileURLToPath(new URL('programs/producer.js', import.meta.url));

function startProducer(url, folder, life) {
  const child = spawn(process.execPath, [PRODUCER, url, folder, String(life)]);
  afterTest(() => child.kill('SIGKILL'));
  const producer = { child, lines: [], stderr: '', ended: once(child, 'close') };
  createInterface(child.stdout).on('line', (line) => producer.lines.push(line));
  child.stderr.on('data', (text) => (producer.stderr += text));
  return producer;
}

function inOrder(a, b) {
  const [[, lifeA, nA], [, lifeB, nB]] = [a.split(' '), b.split(' ')];
  return lifeA - lifeB || nA - nB;
}

describeWithMosquitto('a producer with a disk store', () => {
  test('killed at 100 random moments loses nothing, and doubles nothing at QoS 2', async () => {
    const broker = await startMosquitto({ config: ['max_queued_messages 0'] });
    afterTest(() => broker.close());
    // At QoS 0 the reader sees the broker's own order, and a live loopback link loses nothing.
    const reader = await broker.sub(['-t', '#', '-v']);
    const folder = tempFolder();
    const random = seeded(9);
    const promised = [];

    for (const life of range(1, 100)) {
      const producer = startProducer(broker.url, folder, life);
      // Some die as the store opens or the first packets are resent, and most in full flow.
      const lines = random() < 0.3 ? 1 : 2 + random() * 150;
      while (producer.lines.length < lines && producer.child.exitCode === null) await sleep(1);
      await sleep(random() * 60);
      producer.child.kill('SIGKILL');
      expect([await producer.ended, producer.stderr]).toEqual([[null, 'SIGKILL'], '']);
      promised.push(...producer.lines.slice(1));
    }
    const last = startProducer(broker.url, folder, 0);
    expect([await last.ended, last.stderr]).toEqual([[0, null], '']);
    while (!reader.lines.includes('end end')) await reader.waitFor(reader.lines.length + 1);

    const arrived = new Set(reader.lines);
    expect(promised.length).toBeGreaterThan(1000);
    expect(promised.filter((line) => !arrived.has(line))).toEqual([]);
    const exact = reader.lines.filter((line) => line.startsWith('qos2'));
    expect(exact).toEqual([...new Set(exact)].sort(inOrder));
    const firstCopies = [...arrived].filter((line) => line.startsWith('qos1'));
    expect(firstCopies).toEqual(firstCopies.toSorted(inOrder));
  }, 300_000);
});
