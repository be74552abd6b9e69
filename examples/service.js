// A worker as it is deployed: one of a $share group, with a health endpoint, JSON logs and a clean stop on SIGTERM.
//
//   WORKER_NAME=a node examples/service.js mqtt://localhost
//   mosquitto_pub -V mqttv5 -q 1 -t examples/orders -m '{"id":"1","workMs":500}'
//   curl -i 127.0.0.1:8080/health
//
// Start the new worker before you stop the old: a broker discards the jobs of a group that has no member. After a kill,
// or a stop that ran out of time, start it under the same name. docs/guide/deploy.md says what to do if you cannot.
import { once } from 'node:events';
import { appendFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { MqttClient } from 'holdfast-mqtt';
import winston from 'winston';
import { z } from 'zod';

const {
  WORKER_NAME = hostname(),
  HEALTH_HOST = '127.0.0.1', // 0.0.0.0 in a container
  HEALTH_PORT = 8080,
  RESULTS = 'results.jsonl', // both files belong on a disk that outlives the container
  DEAD_LETTERS = 'dead-letters.jsonl',
  OFFLINE_MS = 60_000,
  HUNG_MS = 300_000, // more than your longest backlog takes
  STOP_MS = 20_000, // less than the time between SIGTERM and SIGKILL
} = process.env;

const Job = z.object({ id: z.string(), workMs: z.number().min(0).max(3_600_000) });

const logger = winston.createLogger({ transports: [new winston.transports.Console()] });
const stop = new AbortController();
const stopped = once(stop.signal, 'abort');
for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => stop.abort());

// The constructor does not wait for a broker, so the service also starts during an outage.
const client = new MqttClient({
  brokers: process.argv[2] ?? 'mqtt://localhost',
  clientId: `example-service-${WORKER_NAME}`,
  sessionExpirySeconds: 24 * 60 * 60,
  logger,
});

function problem() {
  const { offlineMs, oldestUnackedMs } = client.stats();
  if (client.state === 'closed' || offlineMs > Number(OFFLINE_MS)) return client.lastError?.message ?? client.state;
  if (oldestUnackedMs > Number(HUNG_MS)) return `a job has waited for ${oldestUnackedMs} ms`;
  return undefined;
}

const health = createServer((request, response) => {
  if (request.url !== '/health') return void response.writeHead(404).end();
  const why = problem();
  response.writeHead(why ? 503 : 200, { 'content-type': 'text/plain; charset=utf-8' }).end(why ?? 'ok');
});
await once(health.listen(Number(HEALTH_PORT), HEALTH_HOST), 'listening');

const append = (path, record) => appendFile(path, `${JSON.stringify(record)}\n`, { flush: true });

// The file stands for your database. A job may run again after a kill, so there its id would be a unique key.
async function work(message) {
  const { id, workMs } = message.json(Job);
  await sleep(workMs);
  await append(RESULTS, { id, worker: WORKER_NAME });
}

function setAside(error, { topic, payload }) {
  return append(DEAD_LETTERS, { topic, base64: payload.toString('base64'), error: error.message });
}

try {
  const jobs = await client.subscribe('$share/service/examples/orders', { signal: stop.signal });
  const working = jobs.forEach(work, {
    concurrency: 8,
    // Only a job that does not fit the schema is given up. Any other failure is tried for as long as it takes.
    retry: { if: (error) => error.code !== 'invalid-argument' },
    onFailure: setAside,
  });
  logger.info('ready', { port: health.address().port });
  await Promise.race([working, stopped]);

  await Promise.all([working, jobs.drain({ signal: AbortSignal.timeout(Number(STOP_MS)) })]);
  await client.close({ endSession: true });
  logger.info('drained');
} catch (error) {
  logger.error(`stopping, and the session keeps any unfinished jobs: ${error.message}`);
  process.exitCode = 1;
  await client.close();
}
health.close();
// A handler that hangs would keep the process alive.
setTimeout(() => process.exit(), 1000).unref();
