import { readFileSync } from 'node:fs';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { startProxy } from '../support/proxy.js';
import {
  asLines,
  client,
  closeLater,
  embedded,
  failure,
  folder,
  numbers,
  plateau,
  QUIET_SUCCESS,
  run,
  shell,
  start,
  until,
} from './command.js';

/** A broker on which these messages wait for the client id `worker`. */
async function withBacklog(payloads: string[], qos: 1 | 2 = 1) {
  const broker = await embedded();
  const worker = await client(broker.url, { clientId: 'worker' });
  await worker.subscribe('jobs', { qos });
  await worker.close();
  const producer = await client(broker.url);
  await Promise.all(payloads.map((payload) => producer.publish('jobs', payload, { qos })));
  return { ...broker, producer, sub: `sub -t jobs -q ${qos} -c -i worker ${broker.at}` };
}

/** What the session of `worker` still holds. */
async function rest({ sub, producer }: Awaited<ReturnType<typeof withBacklog>>): Promise<string[]> {
  await producer.publish('jobs', 'end');
  const running = start(sub);
  await running.prints('end\n');
  return (await running.interrupt()).stdout.split('\n').slice(0, -2);
}

test.each([1, 2] as const)('-C takes exactly that many from a QoS %i session, and leaves the rest', async (qos) => {
  const backlog = await withBacklog(numbers(600), qos);
  expect(await run(backlog.sub, '-C 3')).toEqual({ ...QUIET_SUCCESS, stdout: '0\n1\n2\n' });
  expect(await rest(backlog)).toEqual(numbers(600).slice(3));
});

test('on a broker with only 3.1.1, -c resumes a session and its absence starts a clean one', async () => {
  const { at } = await embedded({ protocolVersions: [4] });
  const sub = `sub -t jobs -q 1 -i worker ${at}`;
  await run('pub -t jobs -m kept -r -q 1', at);
  expect(await run(sub, '-c -C 1')).toEqual({ ...QUIET_SUCCESS, stdout: 'kept\n' });
  for (const job of ['first', 'second']) await run(`pub -t jobs -m ${job} -q 1`, at);
  expect(await run(sub, '-c -C 1')).toEqual({ ...QUIET_SUCCESS, stdout: 'first\n' });
  expect(await run(sub, '-C 1')).toEqual({ ...QUIET_SUCCESS, stdout: 'kept\n' });
});

test('-V insists on its version, and says what its absence does', async () => {
  const { at } = await embedded({ protocolVersions: [5] });
  expect(await run('sub -t jobs -V 311', at)).toEqual(
    failure(/unsupported protocol version\. Leave out -V, so that both/),
  );
});

test('with --store too, the next run goes on where the last one ended', async () => {
  const { sub } = await withBacklog(numbers(6), 2);
  const store = `--store ${folder()}`;
  expect(await run(sub, store, '-C 2')).toMatchObject({ status: 0, stdout: '0\n1\n' });
  expect(await run(sub, store, '-C 4')).toMatchObject({ status: 0, stdout: '2\n3\n4\n5\n' });
});

test.each(['SIGKILL', 'SIGINT'] as const)(
  'what a blocked pipe has not taken at %s is not acknowledged',
  async (signal) => {
    const jobs = numbers(2000, 1000);
    const backlog = await withBacklog(jobs);
    const proxy = closeLater(await startProxy(Number(backlog.port)));
    const sub = start(backlog.sub.replace(backlog.url, proxy.url));
    sub.child.stdout.pause();
    await plateau(() => proxy.counts.down + proxy.counts.up);
    sub.child.kill(signal);
    await once(sub.child, 'exit');
    sub.child.stdout.resume();
    const { status, stdout } = await sub.ended;
    expect(status).toBe(signal === 'SIGINT' ? 0 : signal);

    const written = stdout.split('\n').slice(0, -1);
    expect(written.length).toBeLessThan(jobs.length);
    expect([...new Set([...written, ...(await rest(backlog))])]).toEqual(jobs);
  },
);

test('a reader that pauses gets every message once it reads on', async () => {
  // Twice what the inbox holds.
  const jobs = numbers(20_000, 100);
  const backlog = await withBacklog(jobs);
  const proxy = closeLater(await startProxy(Number(backlog.port)));
  const sub = start(backlog.sub.replace(backlog.url, proxy.url), '-C 20000');
  sub.child.stdout.pause();
  expect(await plateau(() => proxy.counts.down)).toBeLessThan(20_000 * 100);
  sub.child.stdout.resume();
  expect(await sub.ended).toEqual({ ...QUIET_SUCCESS, stdout: asLines(jobs) });
});

test('a closed pipe ends it quietly, and nothing is acknowledged', async () => {
  const backlog = await withBacklog(numbers(5));
  const sub = start(backlog.sub);
  sub.child.stdout.destroy();
  expect(await sub.ended).toEqual(QUIET_SUCCESS);
  expect(await rest(backlog)).toEqual(numbers(5));
});

test('head ends a pipeline', async () => {
  const jobs = numbers(500, 1000);
  const { sub } = await withBacklog(jobs);
  expect(await shell(`holdfast-mqtt ${sub} | head -n 1`).ended).toEqual({ ...QUIET_SUCCESS, stdout: `${jobs[0]}\n` });
});

test('a message that is cut short by a full file is not acknowledged', async () => {
  const job = 'x'.repeat(5000);
  const backlog = await withBacklog([job]);
  const path = join(folder(), 'out');
  const { ended } = shell(`ulimit -f 1; holdfast-mqtt ${backlog.sub} -C 1 > ${path}`);
  expect(await ended).toEqual(failure(/cannot write the output: the file has reached its size limit/));
  expect(await rest(backlog)).toEqual([job]);
});

test('>> adds to a file', async () => {
  const { sub } = await withBacklog(numbers(4));
  const path = join(folder(), 'out');
  await shell(`holdfast-mqtt ${sub} -C 2 > ${path}; holdfast-mqtt ${sub} -C 2 >> ${path}`).ended;
  expect(readFileSync(path, 'utf8')).toBe('0\n1\n2\n3\n');
});

test('a resumed session also prints what its earlier filters caught, and without -c it starts clean', async () => {
  const { at } = await withBacklog(['old', 'older']);
  expect(await run('sub -t other -c -i worker -v -C 1', at)).toEqual({ ...QUIET_SUCCESS, stdout: 'jobs old\n' });
  expect(await run('sub -t jobs -q 1 -i worker -W 1', at)).toEqual(failure(/timed out/, 27));
});

test('--json keeps every property, and bytes that are not UTF-8', async () => {
  const { at, url } = await embedded();
  const producer = await client(url);
  const userProperties = [
    ['a', '1'],
    ['a', '2'],
  ] as const;
  const properties = { contentType: 'text/plain', utf8: true, responseTopic: 'back', userProperties };
  await producer.publish('text', 'zwölf\n', { retain: true, correlationData: 'id', ...properties });
  await producer.publish('bytes', Uint8Array.of(0xff, 0), { retain: true });
  const { stdout } = await run('sub -t text -t bytes --json -q 1 -C 2', at);
  const shared = { time: expect.stringMatching(/^\d{4}-.*Z$/), qos: 1, retain: true };
  expect(
    stdout
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toEqual([
    { ...shared, topic: 'text', payload: 'zwölf\n', correlationData: 'id', ...properties },
    { ...shared, topic: 'bytes', payloadBase64: '/wA=' },
  ]);
});

test('it carries on through an outage, says so on stderr, and ends on Ctrl-C with 0', async () => {
  const broker = await withBacklog(['before']);
  const sub = start(broker.sub);
  await sub.prints('before');
  broker.dropConnections();
  await broker.producer.publish('jobs', 'after');
  await sub.prints('after');
  expect(await sub.interrupt()).toEqual({
    status: 0,
    stdout: expect.stringMatching(/^(before\n)+(after\n)+$/),
    stderr: expect.stringMatching(/^holdfast-mqtt: disconnected from .*\nholdfast-mqtt: connected to .*\n$/),
  });
});

test('a refused filter ends it, at the start or after a failover', async () => {
  const strict = await embedded({ auth: { authentication: [{ name: 'guest', method: 'anonymous' }] } });
  expect(await run('sub -t secret', strict.at)).toEqual(failure(/refused.*secret.*not authorized/));

  const lax = await embedded();
  await (await client(lax.url)).publish('secret', 'seen', { retain: true });
  const sub = start('sub -t secret', lax.at, strict.at);
  await sub.prints('seen');
  await lax.close();
  expect(await sub.ended).toMatchObject({ status: 1, stderr: expect.stringMatching(/secret.*not authorized.*\n$/) });
});

test('-d logs packets on stderr, and leaves stdout to the messages', async () => {
  const { sub } = await withBacklog(['job']);
  const running = start(sub, '-d');
  await until('PUBACK', () => running.stderr.includes('sent PUBACK'));
  const { stdout, stderr } = await running.interrupt('SIGTERM');
  expect(stdout).toBe('job\n');
  expect(stderr).toMatch(/sent CONNECT[^]*received PUBLISH[^]*sent DISCONNECT/);
});
