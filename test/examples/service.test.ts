import { mkdirSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import { expect, test } from '@jest/globals';
import { recordsOf } from '../docs/running.js';
import { mosquitto } from '../interop/brokers.js';
import { join, publishAll } from '../interop/clients.js';
import { numbered, Program, scratchFolder, until } from '../interop/harness.js';
import { describeWithMosquitto } from '../support/mosquitto.js';

async function stage() {
  const broker = await mosquitto();
  const boss = await join(broker.url);
  const folder = scratchFolder();
  const database = joinPath(folder, 'database');
  const files = { RESULTS: joinPath(database, 'results'), DEAD_LETTERS: joinPath(folder, 'dead') };
  const order = (ids, workMs) =>
    publishAll(
      boss,
      'examples/orders',
      ids.map((id) => JSON.stringify({ id, workMs })),
    );

  async function start(WORKER_NAME, settings = {}) {
    const env = { WORKER_NAME, HEALTH_HOST: '127.0.0.1', HEALTH_PORT: '0', ...files, ...settings };
    const program = new Program(process.execPath, ['examples/service.js', broker.url], env);
    const logged = (pattern) => program.lines.map((line) => JSON.parse(line)).find((one) => pattern.test(one.message));
    await program.until(() => logged(/^ready$/));
    async function health() {
      const response = await fetch(`http://127.0.0.1:${logged(/^ready$/).port}/health`);
      return `${response.status} ${await response.text()}`;
    }
    async function illness() {
      for (;;) {
        const answer = await health();
        if (answer !== '200 ok') return answer;
        await new Promise((resolve) => setTimeout(resolve, 50));
      }
    }
    return Object.assign(program, { logged, health, illness });
  }

  const done = () => [...new Set(recordsOf(files.RESULTS).map(({ id }) => id))].sort((a, b) => a - b);
  return { broker, boss, files, start, order, done, mendDatabase: () => mkdirSync(database) };
}

describeWithMosquitto('service.js', () => {
  test('it is killed, restarted and then replaced, and no job is lost', async () => {
    const { boss, start, order, done, mendDatabase } = await stage();
    mendDatabase();
    const killed = await start('a');
    await order(numbered(60), 100);
    await killed.until(() => done().length > 0);
    await killed.end('SIGKILL');
    await order(numbered(20, 60), 0);

    const [restarted, successor] = await Promise.all([start('a'), start('b')]);
    await order(numbered(60, 80), 100);
    const [status] = await Promise.all([restarted.end('SIGTERM'), order(numbered(20, 140), 0)]);
    await order(numbered(20, 160), 0);

    expect([status, await successor.end('SIGTERM')]).toEqual([0, 0]);
    expect(done()).toEqual(numbered(180));
    expect(restarted.stderr + successor.stderr).toBe('');
    // No session is left to take a share.
    await expect(boss.publish('examples/orders', '', { requireSubscriber: true })).rejects.toMatchObject({
      code: 'no-subscribers',
    });
  });

  test('jobs outlast an outage of the database and a stop in the midst of it, and a bad one is set aside', async () => {
    const { boss, files, start, order, done, mendDatabase } = await stage();
    const first = await start('a', { STOP_MS: '300' });
    await boss.publish('examples/orders', 'no JSON');
    await order(numbered(20), 0);
    await first.until(() => first.logged(/will try again: ENOENT/) && recordsOf(files.DEAD_LETTERS).length > 0);
    expect(await first.end('SIGTERM')).toBe(1);

    const second = await start('a');
    await second.until(() => second.logged(/will try again: ENOENT/));
    mendDatabase();
    await until(() => done().length === 20);

    expect(await second.end('SIGTERM')).toBe(0);
    expect(new Set(recordsOf(files.DEAD_LETTERS).map(({ base64 }) => atob(base64)))).toEqual(new Set(['no JSON']));
  });

  test('a handler that hangs makes it unhealthy, and does not keep it from stopping', async () => {
    const { start, order } = await stage();
    const service = await start('a', { HUNG_MS: '200', STOP_MS: '100' });
    expect(await service.health()).toBe('200 ok');

    await order(['1'], 3_600_000);

    expect(await service.illness()).toMatch(/^503 a job has waited/);
    expect(await service.end('SIGTERM')).toBe(1);
  });

  test('a broker that stays away makes it unhealthy, with the cause', async () => {
    const { broker, start } = await stage();
    const service = await start('a', { OFFLINE_MS: '200' });

    await broker.kill();
    await service.until(() => service.logged(/connection refused/));

    expect(await service.illness()).toMatch(/^503 .*connection refused/);
  });
});
