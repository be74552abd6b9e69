import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import mqttJs from 'mqtt';
import mqtt from '../../src/mqttjs/index.js';
import { read } from '../docs/pages.js';
import differences from './scenes/differences.js';
import { Stage } from './stage.js';

const PATIENCE_MS = 10_000;

/** What was heard, and then what was read. A busy machine gets time to reach what is expected. */
async function recordOf(library, scene, expected) {
  const { heard, wire } = await Stage.play(library, async (stage) => {
    await scene(stage);
    const deadline = performance.now() + PATIENCE_MS;
    while (stage.heard.length + stage.wire.length < expected.length && performance.now() < deadline) await sleep(5);
  });
  return [...heard, ...wire];
}

test.concurrent.each(differences)('$row', async ({ scene, theirs, ours }) => {
  const records = await Promise.all([recordOf(mqttJs, scene, theirs), recordOf(mqtt, scene, ours)]);
  expect({ theirs: records[0], ours: records[1] }).toEqual({ theirs, ours });
});

test("the manual's table has a row for each difference, and no other", () => {
  const [, section] = /^### What differs\n([^]*?)^#/m.exec(read('docs/reference/from-mqttjs.md'));
  const rows = [...section.matchAll(/^\| (.*?) +\|/gm)].map(([, row]) => row).slice(2);
  expect(rows).toEqual([...new Set(differences.map(({ row }) => row))]);
});
