/** Shares seeds out among threads. Each has its own globals, which the simulation replaces. */
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { loadSimulation } from './load.js';

if (!isMainThread) {
  const { explore } = await loadSimulation();
  const { firstSeed, count, keepsGoing } = workerData;
  const onSeed = (failure) => parentPort.postMessage({ failure });
  parentPort.postMessage(await explore(firstSeed, count, onSeed, keepsGoing));
}

/** As `explore`. A seed that stops one job stops them all. */
export async function exploreInJobs(firstSeed, count, jobs, onSeed, keepsGoing) {
  const startOf = (job) => firstSeed + Math.floor((count * job) / jobs);
  const workers = Array.from({ length: jobs }, (_, job) => {
    const share = { firstSeed: startOf(job), count: startOf(job + 1) - startOf(job), keepsGoing };
    return new Worker(new URL(import.meta.url), {
      workerData: share,
      resourceLimits: { maxYoungGenerationSizeMb: 192 },
    });
  });
  const tally = {};
  let running = jobs;
  try {
    return await new Promise((resolve, reject) => {
      const heard = (news) => {
        if (!news.tally) return onSeed(news.failure);
        for (const [what, times] of Object.entries(news.tally)) tally[what] = (tally[what] ?? 0) + times;
        if (news.failure || --running === 0) resolve({ failure: news.failure, tally });
      };
      for (const worker of workers) worker.on('message', heard).on('error', reject);
    });
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}
