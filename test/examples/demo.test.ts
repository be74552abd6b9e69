import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { expect, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';
import { describeOnEachBroker, embedded } from '../interop/brokers.js';
import { collect, join } from '../interop/clients.js';
import { afterTest, LONG_MS, numbered, Program, scratchFolder } from '../interop/harness.js';
import { freePorts } from '../support/mosquitto.js';
import { testSideBySide } from '../support/side-by-side.js';

/** Runs it without the build that `npm start` does first, and with a folder for temporary files of its own. */
function runDemo(...args) {
  const folder = scratchFolder();
  const program = new Program(process.execPath, ['demo/main.js', ...args], { TMPDIR: folder });
  return Object.assign(program, { leftovers: () => readdirSync(folder) });
}

function countsOf({ stdout }) {
  const { groups } = /^sent (?<sent>\d+), received (?<received>\d+), lost (?<lost>\d+), doubled (?<doubled>\d+)$/m.exec(
    stdout,
  );
  return Object.fromEntries(Object.entries(groups).map(([name, count]) => [name, Number(count)]));
}

/** Stands in front of a broker, and changes the payloads that clients publish. They are acknowledged as usual. */
async function tamperingProxy(port, change) {
  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ host: '127.0.0.1', port, noDelay: true });
    const reader = new BrokerReader(MAX_PACKET_BYTES);
    client.on('data', (chunk) => {
      reader.push(chunk);
      for (let packet = reader.next(); packet; packet = reader.next()) {
        if (packet.type === 'publish') packet.payload = Buffer.from(change(packet.payload.toString()));
        broker.write(encodePacket(packet));
      }
    });
    client.on('error', () => {}).on('close', () => broker.end());
    broker.on('error', () => {}).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => server.close());
  return `mqtt://127.0.0.1:${server.address().port}`;
}

async function brokerWith(options) {
  const broker = await startBroker({ logger: false, ...options });
  afterTest(() => broker.close());
  return broker;
}

test(
  'npm start tells of cut links, a frozen broker and the move to the other, and loses nothing',
  async () => {
    const demo = new Program('npm', ['start', '--silent']);

    expect([await demo.exited, demo.stderr]).toEqual([0, '']);
    expect(demo.stdout).toMatch(/is cut\n.*loses.*resumes its session.*freezes.*loses.*moves to broker.*thaws/s);
    const { sent, received, lost } = countsOf(demo);
    expect(sent).toBeGreaterThan(0);
    expect([received, lost]).toEqual([sent, 0]);
  },
  LONG_MS,
);

describeOnEachBroker((start) => {
  test('on a broker of your own, its counts are what a bystander sees, and it leaves no file', async () => {
    const broker = await start({ users: { me: 'secret' } });
    const url = broker.url.replace('//', '//me:secret@');
    const bystander = await collect(await join(url), 'holdfast-demo/#', 2);

    const demo = runDemo(url);

    expect([await demo.exited, demo.stderr]).toEqual([0, '']);
    expect(countsOf(demo)).toEqual({ sent: 500, received: 500, lost: 0, doubled: 0 });
    expect(await bystander.upTo('end')).toEqual([...numbered(500, 1).map((count) => `reading ${count}`), 'end']);
    expect(demo.stdout).not.toMatch(/secret|cut|freezes/);
    expect(demo.leftovers()).toEqual([]);
  });
});

testSideBySide('it uses QoS 1 on a broker that has no QoS 2', async () => {
  const demo = runDemo((await brokerWith({ limits: { maximumQos: 1 } })).url);
  expect(await demo.exited).toBe(0);
  expect(demo.stdout).toContain('at QoS 1');
});

testSideBySide('it counts messages that a broker confirms and then loses or doubles, and exits with 1', async () => {
  const swaps = { 'reading 7': 'something else', 'reading 300': 'reading 299' };
  const demo = runDemo(await tamperingProxy((await embedded()).port, (text) => swaps[text] ?? text));

  expect(await demo.exited).toBe(1);
  expect(countsOf(demo)).toEqual({ sent: 500, received: 498, lost: 2, doubled: 1 });
});

test('a broker that cannot be reached gets one line', async () => {
  const url = `mqtt://127.0.0.1:${await freePorts(1)}`;
  const demo = runDemo(url);

  expect([await demo.exited, demo.stdout]).toEqual([1, '']);
  expect(demo.stderr).toMatch(new RegExp(`^.*${url}: connection refused.*\n$`));
});

test('a broker that forbids its topic gets one line', async () => {
  const auth = { authentication: [{ name: 'guest', method: 'anonymous' }] };
  const demo = runDemo((await brokerWith({ auth })).url);

  expect([await demo.exited, demo.stdout]).toEqual([1, '']);
  expect(demo.stderr).toMatch(/^.*holdfast-demo\/.*not authorized.*\n$/);
});

testSideBySide(
  'a broker that dies for good is not waited for without end',
  async () => {
    const broker = await embedded();
    const demo = runDemo(broker.url);
    await demo.printed(/The publisher queues/);
    await broker.kill();

    expect(await demo.exited).toBe(1);
    expect(demo.stderr).toMatch(/^.* of 500 messages received: the time is up.*connection refused.*\n$/);
  },
  LONG_MS,
);

test.each([
  [['mqqt://127.0.0.1'], 1, /^.*Use mqtt:\/\/.*\n$/],
  [['--broker', 'x'], 2, /^Usage: .*\n$/],
])('the arguments %j get one line', async (args, status, line) => {
  const demo = runDemo(...args);
  expect([await demo.exited, demo.stdout]).toEqual([status, '']);
  expect(demo.stderr).toMatch(line);
});

test('Ctrl-C ends it with no stack trace, and leaves no file', async () => {
  const demo = runDemo();
  await demo.printed(/The publisher queues/);
  expect(demo.leftovers()).toHaveLength(1);

  expect(await demo.end('SIGINT')).toBe(1);
  expect(demo.stderr).toMatch(/^.*interrupted.*\n$/);
  expect(demo.leftovers()).toEqual([]);
});
