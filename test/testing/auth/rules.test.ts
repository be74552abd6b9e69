import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { parseAuthFile } from '../../../src/testing/auth/load.js';
import { userOf } from '../../../src/testing/auth/rules.js';
import { topicMatches } from '../../../src/wire/topics.js';
import { SEEDED } from '../../wire/arbitraries.js';
import { lasting, numbered, testBroker, texts, will } from '../harness.js';
import { PLANT_FILE, PUMP, ZOE } from './plant.js';

const plant = () => testBroker({ auth: parseAuthFile(Buffer.from(PLANT_FILE)) });
const GUEST = {};

test.each([
  ['a group lets its member', PUMP, 'plant/flow', 0x10],
  ['no rule lets anyone', PUMP, 'office', 0x87],
  ['leave to read does not let a guest', GUEST, 'plant/flow', 0x87],
  ['a later denial does not let a member', PUMP, 'plant/keys/1', 0x87],
  ['a still later rule lets one user', ZOE, 'plant/keys/1', 0x10],
  ['that rule does not let her', ZOE, 'plant/keys/1/old', 0x87],
])('%s publish on its topic', async (_, login, topic, reasonCode) => {
  const client = await (await plant()).join(login);
  expect(await client.publish(topic, 'x')).toMatchObject([{ reasonCode }]);
});

test('a forbidden message reaches nobody, is logged, and leaves the retained one alone', async () => {
  const broker = await plant();
  const [pump, guest] = [await broker.join(PUMP), await broker.join(GUEST)];
  await pump.publish('plant/flow', 'real', { retain: true });
  await pump.subscribe('plant/#', { retainHandling: 2 });
  const answers = [];
  for (const qos of [0, 1, 2])
    answers.push(...(await guest.publish('plant/flow', ['fake', ''], { qos, retain: true })));
  expect(answers.map(({ reasonCode }) => reasonCode)).toEqual(Array(4).fill(0x87));
  expect([await pump.drain(), broker.dropped('no rule lets it publish')]).toEqual([[], 6]);
  await pump.subscribe('plant/#');
  expect(texts(await pump.drain())).toEqual(['real']);
});

test('an alias is no way round the rules', async () => {
  const pump = await (await plant()).join(PUMP);
  const codes = [];
  for (const topic of ['plant/flow', 'office', '']) {
    codes.push((await pump.publish(topic, 'x', { properties: { topicAlias: 1 } }))[0].reasonCode);
  }
  expect(codes).toEqual([0x10, 0x87, 0x87]);
});

test('a subscription is refused only if it could get nothing', async () => {
  const guest = await (await plant()).join(GUEST);
  expect(await guest.subscribe(['#', '+/+/1', 'plant', '$share/g/#'])).toEqual([2, 2, 2, 2]);
  const hopeless = ['office/#', 'plant/keys', 'plant/keys/#', '+/keys/+', '$share/g/plant/keys/1', '$SYS/#'];
  expect(await guest.subscribe(hopeless)).toEqual(hopeless.map(() => 0x87));
});

test('a wide subscription gets no live, retained, queued or will message of a denied topic', async () => {
  const broker = await plant();
  const publishAll = async (when) => {
    for (const topic of ['plant/keys/1', 'plant/flow']) {
      const zoe = await broker.join({ ...ZOE, will: will(topic, { payload: Buffer.from(`will ${topic}`) }) });
      await zoe.publish(topic, `${when} ${topic}`, { retain: true });
      await zoe.vanish();
    }
  };
  await publishAll('retained');
  const guest = await broker.join(lasting('g'));
  await guest.subscribe('#');
  await publishAll('live');
  await guest.vanish();
  await publishAll('queued');
  expect(texts(await (await broker.join(lasting('g'))).drain())).toEqual(
    ['retained', 'live', 'will', 'queued', 'will'].map((when) => `${when} plant/flow`),
  );
});

test('a shared subscription passes over a member who may not read the message, also when the other leaves', async () => {
  const broker = await plant();
  const [guest, pump, zoe] = [await broker.join(GUEST), await broker.join(PUMP), await broker.join(ZOE)];
  for (const member of [guest, pump]) await member.subscribe('$share/g/plant/#');
  await zoe.publish('plant/keys/1', numbered(4));
  expect(texts(await pump.vanish())).toEqual(numbered(4));
  expect(await guest.drain()).toEqual([]);
});

test('a client whose will is on a forbidden topic is refused, and the will never goes out', async () => {
  const broker = await plant();
  const reader = await broker.join(PUMP);
  await reader.subscribe('#');
  expect(await broker.answerTo({ will: will('plant/flow') })).toMatchObject({ reasonCode: 0x87 });
  expect(await reader.drain()).toEqual([]);
});

test('within one rule, deny wins', () => {
  const authorization = [{ topic: '#', allow: { pub: ['@any'] }, deny: { pub: ['b'] } }];
  expect(['a', 'b'].map((name) => userOf(name, { groups: [], authorization }).mayPublish('t'))).toEqual([true, false]);
});

test('whether a filter can get anything agrees with trying every topic', () => {
  const filter = fc
    .tuple(fc.array(fc.constantFrom('a', '$s', '', '+', '+'), { maxLength: 3 }), fc.boolean())
    .map(([levels, open]) => [...levels, ...(open ? ['#'] : [])].join('/'))
    .filter(Boolean);
  const topicsOf = (depth) => {
    const levels = ['a', '$s', '', 'other'];
    return depth === 1 ? levels : topicsOf(depth - 1).flatMap((start) => levels.map((level) => `${start}/${level}`));
  };
  const topics = [1, 2, 3, 4, 5].flatMap(topicsOf).filter(Boolean);
  const rule = fc
    .tuple(filter, fc.constantFrom('allow', 'deny'))
    .map(([topic, verdict]) => ({ topic, [verdict]: { sub: ['u'] } }));
  const property = fc.property(fc.array(rule, { maxLength: 8 }), filter, (authorization, wanted) => {
    const user = userOf('u', { groups: [], authorization });
    expect(user.maySubscribe(wanted)).toBe(topics.some((topic) => topicMatches(wanted, topic) && user.mayRead(topic)));
  });
  fc.assert(property, { ...SEEDED, numRuns: 3000 });
});
