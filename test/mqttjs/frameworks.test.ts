/** Frameworks run as they are, with the manual's stand-in for `mqtt`. Each program must also end by itself. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { projectFrom, ROOT, writeFiles } from '../package/tools.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { STAND_IN } from './recipe.js';

const WORK = ['sum 2', 'reading 1', 'sum 3', 'reading 2'];

describeWithMosquitto('on the entry for MQTT.js programs', () => {
  let project;
  beforeAll(() => {
    project = projectFrom('test/mqttjs/programs');
    const [from, to] = [ROOT, project].map((folder) => join(folder, 'node_modules'));
    writeFiles(to, STAND_IN);
    // It has an older MQTT.js of its own, which stays behind.
    cpSync(join(from, 'sparkplug-client'), join(to, 'sparkplug-client'), {
      recursive: true,
      filter: (path) => !path.endsWith(join('node_modules', 'mqtt')),
    });
    const own = readdirSync(to);
    for (const name of readdirSync(from)) if (!own.includes(name)) symlinkSync(join(from, name), join(to, name));
  });
  afterAll(() => rmSync(project, { recursive: true }));

  test.each([
    ['NestJS, on MQTT 3.1.1,', 'nest.mjs', 4, [...WORK, 'same client true']],
    ['NestJS, on MQTT 5,', 'nest.mjs', 5, [...WORK, 'same client true']],
    ['moleculer', 'moleculer.mjs', 4, WORK],
    ['sparkplug-client', 'sparkplug.mjs', 4, ['NBIRTH 0', 'NDATA 1', 'NDEATH', 'NBIRTH 0', 'NDATA 2']],
  ])('%s works before and after a cut', async (_, program, version, expected) => {
    const broker = await startMosquitto();
    const proxy = await startProxy(broker.port);
    try {
      // Linked packages must look for `mqtt` in the project, and not where they really are.
      const options = { cwd: project, execArgv: ['--preserve-symlinks'], silent: true, timeout: 60_000 };
      const child = fork(join(project, program), [proxy.url, version, broker.url], options);
      child.on('message', () => child.send(proxy.cutNow() ?? 'done'));
      const [printed, complaints, [status]] = await Promise.all([
        text(child.stdout),
        text(child.stderr),
        once(child, 'exit'),
      ]);
      expect({ lines: printed.trim().split(/ *\n/), failure: status !== 0 && complaints }).toEqual({
        lines: ['on holdfast-mqtt', ...expected],
        failure: false,
      });
      expect(proxy.counts.cuts).toBeGreaterThan(0);
    } finally {
      await proxy.close();
      await broker.close();
    }
  });
});
