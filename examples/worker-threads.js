// Spreads work that keeps a CPU busy over three threads. Each has a client of its own, and the broker deals the
// messages of their shared subscription out among them. The same goes for processes, or machines.
//
//   node examples/worker-threads.js mqtt://localhost
import { scryptSync } from 'node:crypto';
import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { connect } from 'holdfast-mqtt';

await (isMainThread ? handOutWork(process.argv[2] ?? 'mqtt://localhost') : work(workerData));

async function handOutWork(brokers) {
  const client = await connect(brokers);
  const threads = [1, 2, 3].map((number) => new Worker(new URL(import.meta.url), { workerData: { brokers, number } }));
  await Promise.all(threads.map((thread) => once(thread, 'message')));

  const words = ['ash', 'beech', 'cedar', 'elm', 'fir', 'larch', 'oak', 'pine', 'yew'];
  const replies = await Promise.all(words.map((word) => client.request('examples/hash', word)));
  for (const reply of replies) console.log(reply.text());

  for (const thread of threads) thread.postMessage('stop');
  await client.close();
}

async function work({ brokers, number }) {
  // With a fixed id, a member that crashes comes back to its own session and finds its share there.
  const client = await connect({ brokers, clientId: `example-hasher-${number}` });
  const jobs = await client.subscribe('$share/hashers/examples/hash');
  const stopped = once(parentPort, 'message');
  parentPort.postMessage('subscribed');

  const hash = (job) => scryptSync(job.payload, 'salt', 8).toString('hex');
  const working = jobs.forEach(async (job) => {
    if (job.responseTopic) await job.reply(`thread ${number}: ${job.text()} ${hash(job)}`);
  });
  await Promise.race([working, stopped]);
  // A member that leaves for good finishes its share, and then ends its session.
  await Promise.all([working, jobs.drain()]);
  await client.close({ endSession: true });
}
