import { generateKeyPairSync } from 'node:crypto';
import { expect, jest, test } from '@jest/globals';
import { MqttError } from '../../src/base/error.js';
import { startBroker } from '../../src/testing/index.js';
import { certificates } from '../support/certificates.js';
import { freePorts } from '../support/mosquitto.js';
import { afterTest, portOf, testBroker, will } from './harness.js';

const { server, client } = certificates();
const keyOfAnotherKind = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });

test.each([
  ['must be a plain object', 1883],
  ['unknown name "ports": use host, port, wsPort', { ports: 1 }],
  ['host must be a string that is not empty', { host: '' }],
  ['port must be a whole number from 0 to 65535, but is a string', { port: '1883' }],
  ['wsPort must be a whole number from 0 to 65535, but is 70000', { wsPort: 70_000 }],
  ['port and wsPort must differ', { port: 12_345, wsPort: 12_345 }],
  ['limits must be a plain object', { limits: null }],
  ['limits has the unknown name "maxQos"', { limits: { maxQos: 1 } }],
  ['limits.maximumQos must be a whole number from 0 to 2', { limits: { maximumQos: 3 } }],
  ['limits.receiveMaximum must be a whole number from 1', { limits: { receiveMaximum: 0 } }],
  ['limits.keepAliveSeconds must be a whole number', { limits: { keepAliveSeconds: 0.5 } }],
  ['limits.maxQueuedMessages must be a whole number of at least 0', { limits: { maxQueuedMessages: Infinity } }],
  ['limits.retainAvailable must be true or false', { limits: { retainAvailable: 0 } }],
  ['logger must be false, or an object with the methods', { logger: { warn() {} } }],
  ['auth must be the path of an auth file', { auth: true }],
  ['auth: authentication must be a list, but is missing', { auth: {} }],
  ['tls.key must be PEM contents', { tls: { cert: server.cert } }],
  ['pass the contents of the file, not its path', { tls: { cert: 'server.crt', key: server.key } }],
  ['tls.ca must be PEM contents', { tls: { ...server, ca: [] } }],
  ['tls.cert and tls.key must be a certificate and its', { tls: { cert: server.cert, key: client.key } }],
  ['the key belongs to another certificate', { tls: { cert: server.cert, key: keyOfAnotherKind } }],
  ['tls.ca must be certificates', { tls: { ...server, ca: server.cert.slice(0, 100) } }],
])('rejects with "%s"', async (words, options) => {
  const error = await startBroker(options).then(
    (broker) => broker.close(),
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(MqttError);
  expect(error).toMatchObject({ code: 'invalid-argument', message: expect.stringContaining(words) });
});

test('needs no options, and listens on loopback', async () => {
  const broker = await startBroker();
  afterTest(broker.close);
  expect(`${broker.url} ${broker.wsUrl}`).toMatch(/^mqtt:\/\/127\.0\.0\.1:\d+ ws:\/\/127\.0\.0\.1:\d+$/);
});

test('takes undefined as not given, and PEM as bytes', async () => {
  const tls = Object.freeze({ cert: Buffer.from(server.cert), key: new TextEncoder().encode(server.key) });
  const broker = await testBroker({ port: undefined, limits: Object.freeze({ maximumQos: undefined }), tls });
  expect(`${broker.url} ${broker.wsUrl}`).toMatch(/^mqtts:.* wss:/);
});

test('takes PEM as Notepad saves it in UTF-16', async () => {
  const [cert, key] = [server.cert, server.key].map((pem) => Buffer.from(`\ufeff${pem}`, 'utf16le'));
  expect((await testBroker({ tls: { cert, key } })).url).toMatch(/^mqtts:/);
});

test('names the port that is in use, and lets go of the other', async () => {
  const [port] = await freePorts(1);
  const wsPort = portOf((await testBroker()).url);
  await expect(startBroker({ port, wsPort })).rejects.toThrow(`wsPort ${wsPort} on 127.0.0.1 is in use`);
  expect(portOf((await testBroker({ port })).url)).toBe(port);
});

test.each([
  ['by default', undefined, [[expect.stringMatching(/^holdfast-mqtt broker: client "a\\nb" was refused: .*\n$/)]]],
  ['with logger: false', false, []],
])('writes only what it should to stderr %s', async (_, logger, expected) => {
  const write = jest.spyOn(process.stderr, 'write').mockReturnValue(true);
  afterTest(() => write.mockRestore());
  const broker = await testBroker({ logger });
  await broker.join();
  await broker.answerTo({ clientId: 'a\nb', will: will('#') });
  expect(write.mock.calls).toEqual(expected);
});

test('a logger that throws disturbs nothing', async () => {
  const fail = () => {
    throw new Error('broken logger');
  };
  const broker = await testBroker({ logger: { debug: fail, info: fail, warn: fail, error: fail } });
  expect(await (await broker.join()).subscribe(['t', '#t'])).toEqual([2, 0x8f]);
});
