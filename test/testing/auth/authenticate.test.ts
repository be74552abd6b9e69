import { createHash } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import mqtt from 'mqtt';
import { parseAuthFile } from '../../../src/testing/auth/load.js';
import { certificates, createAuthority, daysFromNow, selfSigned } from '../../support/certificates.js';
import { lasting, testBroker, texts } from '../harness.js';
import { digest, PLANT_FILE, PUMP, ZOE } from './plant.js';

const { ca, server, authority } = certificates();
const everyone = parseAuthFile(Buffer.from(PLANT_FILE)).authentication;
const without = (...names) => everyone.filter(({ name }) => !names.includes(name));

/** Who the broker takes a client for, told by the one topic that it may publish on, or the code of its refusal. */
async function identify(authentication, login, certificate, tls) {
  const authorization = authentication.map(({ name }) => ({ topic: name, allow: { pub: [name] } }));
  const broker = await testBroker({ auth: { authentication, authorization }, tls: { ...server, ca, ...tls } });
  const client = await broker.open({ ca, ...certificate });
  const { reasonCode } = await client.connect(login);
  if (reasonCode !== 0) return reasonCode;
  client.sendAll(authentication.map(({ name }) => client.message(name, 'x')));
  const answers = await client.drain();
  return authentication.flatMap(({ name }, index) => (answers[index].reasonCode === 0x87 ? [] : name)).join();
}

const gateway = authority.issue('gateway');

test.each([
  ['a password that fits its digest', PUMP, undefined, 'pump'],
  ['a plain password', ZOE, undefined, 'zoë'],
  ['the other spelling of an accented name', { ...ZOE, username: 'zoe\u0308' }, undefined, 'zoë'],
  ['a trusted certificate', {}, gateway, 'gateway'],
  ['a trusted certificate and a password', PUMP, gateway, 'gateway'],
  ['a password and a certificate that names nobody', PUMP, authority.issue('visitor'), 'pump'],
  ['no user name', {}, undefined, 'guest'],
  ['a password and no user name', { password: 'x' }, undefined, 'guest'],
])('a client with %s gets in as its user', async (_, login, certificate, name) => {
  expect(await identify(everyone, login, certificate)).toBe(name);
});

describe.each([
  ['a wrong password for a digest', { ...PUMP, password: 'pump secret ' }, undefined, 0x86],
  ['a wrong plain password', { ...ZOE, password: 'a' }, undefined, 0x86],
  ['the digest as password', { ...PUMP, password: digest }, undefined, 0x86],
  ["another user's password", { ...ZOE, username: 'pump' }, undefined, 0x86],
  ['no password', { username: 'pump' }, undefined, 0x86],
  ['an unknown name', { username: '__proto__', password: '' }, undefined, 0x86],
  ['a name in other capitals', { ...PUMP, username: 'Pump' }, undefined, 0x86],
  ["a certificate user's name and no certificate", { username: 'gateway', password: '' }, undefined, 0x86],
  ["the anonymous user's name", { username: 'guest', password: '' }, undefined, 0x86],
  ['a trusted certificate for an unknown name', {}, authority.issue('visitor'), 0x87],
  ["a trusted certificate for a password user's name", {}, authority.issue('pump'), 0x87],
])('a client with %s', (_, login, certificate, reasonCode) => {
  test('is refused', async () => {
    expect(await identify(without('stranger'), login, certificate)).toBe(reasonCode);
  });

  test('gets in as the unauthenticated user, if there is one', async () => {
    expect(await identify(everyone, login, certificate)).toBe('stranger');
  });
});

test('with no anonymous entry, a nameless client is unauthenticated', async () => {
  expect(await identify(without('guest'), {})).toBe('stranger');
  expect(await identify(without('guest', 'stranger'), {})).toBe(0x87);
});

test.each([
  ['signed by itself', selfSigned('gateway')],
  ['signed by another authority', createAuthority('Elsewhere').issue('gateway')],
  ['out of date', authority.issue('gateway', { notAfter: daysFromNow(-1) })],
])('a certificate that is %s is refused, whatever else would let the client in', async (_, certificate) => {
  expect(await identify(everyone, PUMP, certificate)).toBe(0x87);
});

test('the name comes from usernameField alone', async () => {
  expect(await identify(everyone, {}, gateway, { usernameField: 'OU' })).toBe('stranger');
});

test('a digest needs no salt', async () => {
  const user = { name: 'u', method: 'sha256', digest: createHash('sha256').update('p').digest('hex') };
  expect(await identify([user], { username: 'u', password: 'p' })).toBe('u');
});

test('with an authority and no auth file, any trusted certificate gets in and nothing else does', async () => {
  const broker = await testBroker({ tls: { ...server, ca: [ca] } });
  const codes = [];
  for (const shown of [gateway, selfSigned('x'), {}])
    codes.push((await broker.answerTo({}, { ca, ...shown })).reasonCode);
  expect(codes).toEqual([0, 0x87, 0x87]);
});

test('a certificate names the user on the WebSocket port too', async () => {
  const broker = await testBroker({ auth: { authentication: without('guest', 'stranger') }, tls: { ...server, ca } });
  const connect = (shown) => mqtt.connectAsync(broker.wsUrl, { protocolVersion: 5, reconnectPeriod: 0, ca, ...shown });
  await (await connect(gateway)).endAsync();
  await expect(connect({})).rejects.toThrow('Not authorized');
});

test("one user can neither take over, read nor clear another's session", async () => {
  const broker = await testBroker({ auth: parseAuthFile(Buffer.from(PLANT_FILE)) });
  const owner = await broker.join({ ...lasting('shared-id'), ...PUMP });
  await owner.subscribe('plant/#');
  await (await broker.join(ZOE)).publish('plant/keys/1', 'secret');

  for (const login of [ZOE, {}, { ...PUMP, password: 'guess' }]) {
    const intruder = await broker.join({ ...lasting('shared-id'), ...login });
    expect([intruder.connack.sessionPresent, await intruder.drain()]).toEqual([false, []]);
    await broker.join({ clientId: 'shared-id', cleanStart: true, ...login });
  }
  expect(texts(await owner.drain())).toEqual(['secret']);
  expect(texts(await (await broker.join({ ...lasting('shared-id'), ...PUMP })).drain())).toEqual(['secret']);
});

test('a refused login leaves the session connected, and its password out of the log', async () => {
  const broker = await testBroker({ auth: { authentication: without('stranger') } });
  const owner = await broker.join({ clientId: 'c', ...PUMP });
  await broker.answerTo({ clientId: 'c', ...PUMP, password: 'nearly secret' });
  expect(await owner.drain()).toEqual([]);
  expect(broker.lines('wrong password for "pump"')).toMatchObject([{ level: 'warn' }]);
  expect(JSON.stringify(broker.log)).not.toContain('secret');
});
