import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { describeWithMosquitto } from '../support/mosquitto.js';
import { mosquitto } from './brokers.js';
import { collect, join } from './clients.js';
import { LONG_MS, until } from './harness.js';
import { doubled, missing, steadyLoad } from './load.js';

const RECEIVE_MAXIMUM = 4;

describeWithMosquitto('a rolling deploy that replaces each of three workers twice, under load,', () => {
  test.each([
    [1, 'ended', true],
    [2, 'ended', true],
    [1, 'kept', false],
  ] as const)(
    'does each job once at QoS %i, and leaves none behind if the old sessions are %s',
    async (qos, _, endSession) => {
      const broker = await mosquitto({ keepsAnyBacklog: true });
      const done: string[] = [];
      const retired: string[] = [];

      async function startWorker(clientId: string) {
        const client = await join(broker.url, { clientId, receiveMaximum: RECEIVE_MAXIMUM });
        const jobs = await client.subscribe('$share/workers/jobs', { qos });
        let stall: Promise<void> | undefined;
        const working = jobs.forEach(
          async (job) => {
            await (stall ?? sleep(2));
            done.push(job.text());
          },
          { concurrency: 2 },
        );
        return async function retire() {
          // A worker that has fallen behind has jobs in its handlers, in its inbox, and in its session at the broker.
          const behind = load.more(12 * RECEIVE_MAXIMUM);
          stall = behind.then(() => sleep(20));
          await behind;
          await jobs.drain();
          await working;
          await client.close({ endSession });
          expect(client.mishaps).toEqual([]);
          retired.push(clientId);
        };
      }

      const workers = await Promise.all([0, 1, 2].map((place) => startWorker(`worker-${place}`)));
      const producer = await join(broker.url);
      const load = steadyLoad(producer, 'jobs', 'job', qos);
      for (let next = 3; next < 9; next++) {
        workers.push(await startWorker(`worker-${next}`));
        await workers.shift()?.();
      }
      await load.more(20);
      await load.stop();

      expect(retired).toHaveLength(6);
      for (const clientId of retired) {
        const heir = await join(broker.url, { clientId });
        const left = await collect(heir, '#', qos);
        await producer.publish(`last/${clientId}`, 'last', { qos });
        expect([heir.connection?.sessionPresent, await left.upTo('last'), heir.stats().received]).toEqual([
          !endSession,
          ['last'],
          1,
        ]);
        await heir.close({ endSession: true });
      }
      await until(
        () => missing(load.sent, done).length === 0,
        () => `${missing(load.sent, done).length} of ${load.sent.length} jobs are not done`,
      );
      expect(doubled(done)).toEqual([]);
    },
    LONG_MS,
  );
});
