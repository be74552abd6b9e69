/** What only a process of its own can show: that it ends by itself, and does not crash. These run the built package. */
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from '@jest/globals';
import { actAsBroker, bytesOf } from '../connection/socket-broker.js';
import { certificates } from '../support/certificates.js';
import { serve } from '../transport/links.js';

/** Timers far longer than the test, so that one left behind keeps the process alive until it is killed. */
const patient = {
  connectTimeoutMs: 600_000,
  ackTimeoutMs: 600_000,
  keepAliveSeconds: 600,
  reconnect: { minDelayMs: 600_000 },
};

function run(options, body, env = {}) {
  const program = `
    import { connect, MqttClient } from 'holdfast-mqtt';
    import { setTimeout as sleep } from 'node:timers/promises';
    const options = ${JSON.stringify({ ...patient, ...options })};
    ${body}`;
  return promisify(execFile)(process.execPath, ['--input-type=module', '--eval', program], {
    timeout: 25_000,
    env: { ...process.env, HOLDFAST_LOG: '', ...env },
  });
}

const deaf = (stream) => stream.pause();
const deafOnceConnected = (stream) => stream.once('data', () => stream.pause().write(bytesOf({ type: 'connack' })));
const fill = `await client.ready(); for (let i = 0; i < 40; i++) client.publish('t', new Uint8Array(1e6), { qos: i % 2 });`;

test.each([
  ['waiting for CONNACK', 'mqtt', 'mqtt', deaf, 'await sleep(200)'],
  ['in the TLS handshake', 'mqtt', 'mqtts', deaf, 'await sleep(200)'],
  ['in the WebSocket upgrade', 'mqtt', 'ws', deaf, 'await sleep(200)'],
  [
    'waiting to try again',
    'mqtt',
    'mqtt',
    (socket) => socket.destroy(),
    "while (client.state !== 'waiting') await sleep(5)",
  ],
  ['connected', 'wss', 'wss', actAsBroker, "await client.subscribe('t'); await client.publish('t', '')"],
  ...['mqtt', 'mqtts', 'ws'].map((scheme) => [
    `on a dead ${scheme} link with a full send buffer`,
    scheme,
    scheme,
    deafOnceConnected,
    fill,
  ]),
])('a process ends by itself when its client is closed %s', async (_, served, scheme, onPeer, reach) => {
  const { port } = await serve(served, onPeer);
  const { stdout } = await run(
    {
      brokers: `${scheme}://127.0.0.1:${port}`,
      tls: { ca: /^(mqtts|wss)$/.test(scheme) ? certificates().ca : undefined },
      logger: false,
    },
    `const client = new MqttClient(options);
    ${reach};
    client.publish('t', '', { messageExpirySeconds: 600 });
    await client.close({ timeoutMs: 100 });
    console.log(client.state);`,
  );
  expect(stdout).toBe('closed\n');
});

test('a process ends by itself when its client is closed while a name is being resolved', async () => {
  const { stdout } = await run(
    { brokers: 'broker.test' },
    `const { promises: dns } = await import('node:dns');
    const resolving = new Promise((started) => (dns.lookup = () => new Promise(() => started())));
    const client = new MqttClient(options);
    await resolving;
    await client.close();
    console.log(client.state);`,
  );
  expect(stdout).toBe('closed\n');
});

test('a process whose connect() is refused learns why on stderr, with more on request, and ends', async () => {
  const { url } = await serve('mqtt', (socket) => actAsBroker(socket, { reasonCode: 0x86 }));
  const program = 'await connect(options).catch(({ code }) => console.log(code))';
  const plain = await run({ brokers: url }, program);
  expect(plain.stdout).toBe('connect-failed\n');
  expect(plain.stderr).toMatch(/^.* warn: cannot connect to .*: bad user name or password.*\n$/);
  expect((await run({ brokers: url }, program, { HOLDFAST_LOG: 'debug' })).stderr).toMatch(
    /debug: TCP.*\n.*debug: CONNACK: failed/,
  );
});

test('no publish that nobody awaits is an unhandled rejection', async () => {
  const properties = { maximumQoS: 1, maximumPacketSize: 100, receiveMaximum: 1 };
  const { url } = await serve('mqtt', (socket) =>
    socket.once('data', () => socket.write(bytesOf({ type: 'connack', properties }))),
  );
  const { stdout } = await run(
    { brokers: url, queue: { maxMessages: 2, whenFull: 'reject' } },
    `const [unhandled, warned] = [[], []];
    process.on('unhandledRejection', ({ code }) => unhandled.push(code));
    const fail = async () => { throw new Error('logger'); };
    const logger = { debug: fail, info: fail, error: fail, warn: ({ code }) => warned.push(code) };
    const client = await connect({ ...options, logger });
    client.on('disconnected', fail);
    client.publish('t', '', { qos: 2 });
    client.enqueue('t', 'x'.repeat(100));
    await client.flush();
    client.publish('t', '', { signal: AbortSignal.abort() });
    client.publish('t', 'never acknowledged');
    const expiring = client.publish('t', '', { messageExpirySeconds: 0 });
    client.enqueue('t', 'one too many');
    client.publish('home/Sensor 2+/state', '');
    client.enqueue('', '');
    await expiring.catch(() => {});
    await client.close({ timeoutMs: 0 });
    client.publish('t', 'too late');
    await sleep(1);
    console.log(JSON.stringify({ unhandled, warned }));`,
  );
  expect(JSON.parse(stdout)).toEqual({
    unhandled: [],
    warned: [
      'unsupported',
      'too-large',
      'queue-full',
      'invalid-argument',
      'invalid-argument',
      'expired',
      'closed',
      'closed',
    ],
  });
});

// After such an exception, Node's sockets go on with the read buffer that they had before it.
test('a large message stays whole in a program that survives uncaught exceptions', async () => {
  const large = bytesOf({ type: 'publish', topic: 'large', payload: Buffer.alloc(100_000, 'whole ') });
  const small = bytesOf({ type: 'publish', topic: 'small', payload: Buffer.alloc(0) });
  const parts = [
    bytesOf({ type: 'connack' }),
    Buffer.concat([small, large.subarray(0, 30_000)]),
    large.subarray(30_000),
  ];
  const { port } = await serve('mqtt', (socket) =>
    socket.on('data', () => parts.length && socket.write(parts.shift())),
  );
  const { stdout } = await run(
    { brokers: `mqtt://127.0.0.1:${port}`, logger: false },
    `process.on('uncaughtException', (error) => console.log(error.message));
    const client = await connect(options);
    const askForMore = () => client.publish('more', '', { qos: 0 });
    askForMore();
    await client.receive();
    process.nextTick(() => { throw new Error('survived'); });
    setImmediate(askForMore);
    console.log((await client.receive()).payload.equals(Buffer.alloc(100_000, 'whole ')));
    await client.close({ timeoutMs: 0 });`,
  );
  expect(stdout).toBe('survived\ntrue\n');
});
