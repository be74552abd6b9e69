import { describe, expect, test } from '@jest/globals';
import { acknowledgeRest, publishAll, range, texts, types } from '../connection/script.js';
import { connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const tooLong = 'é'.repeat(32_768);
const invalid = (words) => ({ code: 'invalid-argument', message: expect.stringMatching(words) });
const offline = () => new ScriptedBroker().client();

test('a message goes at QoS 1 with no properties, unless its options say more', async () => {
  const { client, link } = await connected();
  const shared = {
    contentType: 'text/plain',
    responseTopic: 'r',
    userProperties: [
      ['b', '1'],
      ['a', ''],
      ['b', '2'],
    ],
  };
  track(client.publish('t', 'plain'));
  track(
    client.publish('é/😀', 'é', {
      qos: 2,
      retain: true,
      utf8: true,
      correlationData: 'id',
      messageExpirySeconds: 9,
      ...shared,
    }),
  );
  await settle();
  const [plain, full] = link.take();
  expect([plain.qos, plain.retain, plain.dup, plain.properties]).toEqual([1, false, false, {}]);
  expect(full).toMatchObject({ topic: 'é/😀', text: 'é', qos: 2, retain: true, properties: shared });
  expect(full.properties).toMatchObject({ payloadFormatIndicator: true, messageExpiryInterval: 9 });
  expect(String(full.properties.correlationData)).toBe('id');
});

test.each([
  [{}, undefined],
  [{ a: [] }, undefined],
  [[], undefined],
  [
    { a: ['1', '2'] },
    [
      ['a', '1'],
      ['a', '2'],
    ],
  ],
  [new Map([['a', '1']]), [['a', '1']]],
  [JSON.parse('{"__proto__":"1"}'), [['__proto__', '1']]],
])('userProperties may be %j', async (userProperties, pairs) => {
  const { client, link } = await connected();
  await publishAll(client, [''], { userProperties });
  expect(link.take().map(({ properties }) => properties.userProperties)).toEqual([pairs]);
});

test.each([true, false])(
  'messages leave in the order of the calls, whatever their kind (online: %s)',
  async (isOnline) => {
    const broker = new ScriptedBroker();
    const client = broker.client();
    if (isOnline) await broker.accept({ receiveMaximum: 3 });
    for (const index of range(30))
      track(client[index % 2 ? 'publish' : 'enqueue']('t', `${index}`, { qos: index % 3 }));
    if (!isOnline) await broker.accept({ receiveMaximum: 3 });
    expect(texts(await acknowledgeRest(broker.link))).toEqual(range(30).map(String));
  },
);

test.each([true, false])('a subscribe() before a publish() reaches the broker first (online: %s)', async (isOnline) => {
  const broker = new ScriptedBroker();
  const client = broker.client();
  if (isOnline) await broker.accept();
  track(client.subscribe('t'));
  track(client.publish('t', '', { qos: 0 }));
  await (isOnline ? settle() : broker.accept());
  expect(types(broker.link.take())).toEqual(['subscribe', 'publish']);
});

test('the messages of one tick share one write', async () => {
  const { client, link } = await connected();
  link.stall();
  await publishAll(client, range(100));
  await link.trickle();
  expect(link.take()).toHaveLength(100);
});

test('a loop that awaits QoS 0 messages lets other work run', async () => {
  const { client } = await connected();
  let hasRun = false;
  setImmediate(() => (hasRun = true));
  for (let count = 0; count < 1000 && !hasRun; count++) await client.publish('t', '', { qos: 0 });
  expect(hasRun).toBe(true);
});

describe.each(['publish', 'enqueue'])('%s() rejects at the call, offline too,', (method) => {
  test.each([
    ['is empty', '', /empty/],
    ['has a +', 'a/+/b', /wildcard|\+/],
    ['has a #', 'a#', /wildcard|#/],
    ['has U+0000', 'a\0', /U\+0000/],
    ['has a line feed', 'a\n', /control/],
    ['has a C1 control character', 'a\x85', /control/],
    ['has a lone surrogate', 'a\udc00', /surrogate/],
    ['is over 65,535 bytes', tooLong, /65,535/],
    ['is missing', undefined, /topic must be a string/],
    ['is a list', ['a'], /topic must be a string/],
  ])('a topic that %s, each time', async (_, topic, words) => {
    const client = offline();
    for (let time = 0; time < 2; time++) await expect(client[method](topic, '')).rejects.toMatchObject(invalid(words));
    expect(client.stats().queued).toBe(0);
  });

  test.each([
    [{ a: 1 }, /JSON.stringify/],
    [[1, 2], /JSON.stringify/],
    [5, /payload must be a string/],
    [undefined, /use ''/],
    [null, /use ''/],
  ])('the payload %j', async (payload, words) => {
    await expect(offline()[method]('t', payload)).rejects.toMatchObject(invalid(words));
  });

  test.each([
    ['qos', [3, -1, '1', null]],
    ['retain', [1, 'true']],
    ['messageExpirySeconds', [-1, 0.5, 2 ** 32, NaN, '5']],
    ['contentType', [5, tooLong, '\0', '\ud800']],
    ['utf8', [1, true]],
    ['responseTopic', ['', 'a/#', tooLong, 5]],
    ['correlationData', [5, {}, tooLong, new Uint8Array(65_536)]],
    ['userProperties', ['a', { a: 1 }, { a: [1] }, { a: tooLong }, { [tooLong]: '' }, { '\0': '' }, ['ab'], [[1, '']]]],
    ['messageExpiryInterval', [5]],
    ['properties', [{}]],
    ['dup', [true]],
  ])('a bad option %s', async (name, values) => {
    const client = offline();
    for (const value of values) {
      await expect(client[method]('t', Uint8Array.of(0xff), { [name]: value })).rejects.toMatchObject(invalid(name));
    }
  });

  test('a callback', async () => {
    await expect(offline()[method]('t', '', () => {})).rejects.toMatchObject(invalid(/await the promise/));
  });
});

test('a topic of exactly 65,535 bytes is sent, and so is one of spaces or slashes', async () => {
  const { client, link } = await connected();
  const topics = [`${tooLong.slice(1)}x`, ' ', '//', '$SYS/x'];
  for (const topic of topics) track(client.publish(topic, ''));
  expect((await acknowledgeRest(link)).map(({ topic }) => topic)).toEqual(topics);
});

test("a payload that no MQTT packet can hold is 'too-large', with a warning like any other failure", async () => {
  const broker = new ScriptedBroker();
  const publishing = broker.client().publish('t', new Uint8Array(2 ** 28));
  await expect(publishing).rejects.toMatchObject({ code: 'too-large', delivery: 'not-sent' });
  await settle();
  expect(broker.warnings).toEqual([expect.stringContaining('256 MiB')]);
});

describe.each(['subscribe', 'unsubscribe'])('%s() rejects at the call', (method) => {
  const filters = [
    '',
    'a/#/b',
    'a#',
    'a/b+',
    'a\0',
    '\ud800',
    '$share/g',
    '$share//t',
    '$share/g/',
    '$share/g+/t',
    '$share/#/t',
  ];
  test.each([...filters, 5, undefined, [], ['a', 'b#']].map((filter) => [filter]))('the filter %j', async (filter) => {
    await expect(offline()[method](filter)).rejects.toMatchObject(invalid(/filter/));
  });

  test('a filter over 65,535 bytes', async () => {
    await expect(offline()[method](tooLong)).rejects.toMatchObject(invalid(/65,535/));
  });
});

test.each([
  ['$share/g/t', { noLocal: true }, /noLocal/],
  ['t', { qos: 3 }, /qos/],
  ['t', { ack: 'never' }, /ack/],
  ['t', { retainHandling: 2 }, /'if-new'/],
  ['t', { nl: true }, /use noLocal/],
  ['t', { rap: true }, /use retainAsPublished/],
  ['t', { rh: 1 }, /use retainHandling/],
])('subscribe(%j, %j) is refused', async (filter, options, words) => {
  await expect(offline().subscribe(filter, options)).rejects.toMatchObject(invalid(words));
});
