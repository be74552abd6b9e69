import { describe, expect, test } from '@jest/globals';
import { acks, listening, message, messages, sent } from '../session/inbound/support.js';
import { connected, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

async function arriving(fields) {
  const setup = await connected({ ack: 'manual' });
  await setup.link.send(message(1, fields));
  return { ...setup, received: await setup.client.receive() };
}

test('shows all that the broker sent', async () => {
  const { received } = await arriving({
    topic: 'pumps/7',
    qos: 2,
    retain: true,
    dup: true,
    properties: {
      contentType: 'text/plain',
      payloadFormatIndicator: true,
      responseTopic: 'back',
      correlationData: Buffer.of(0, 255),
      messageExpiryInterval: 0,
    },
  });
  expect(received).toMatchObject({
    topic: 'pumps/7',
    qos: 2,
    retain: true,
    duplicate: true,
    contentType: 'text/plain',
    utf8: true,
    responseTopic: 'back',
    messageExpirySeconds: 0,
  });
  expect([Buffer.isBuffer(received.payload), [...received.correlationData]]).toEqual([true, [0, 255]]);
});

test('has plain defaults when the broker sent nothing', async () => {
  const { received } = await arriving({ payload: '' });
  expect(received).toMatchObject({ retain: false, duplicate: false, utf8: false, userProperties: [] });
  expect([received.contentType, received.responseTopic, received.userProperty('x')]).toEqual(Array(3).fill(undefined));
  expect(received.text()).toBe('');
});

test('keeps user properties that repeat, are empty or have odd names, in order', async () => {
  const userProperties = [
    ['b', ''],
    ['__proto__', 'x'],
    ['1', 'one'],
    ['', ''],
    ['b', 'again'],
    ['0', '\uFEFFzero'],
    ['b', 'again'],
  ];
  const { received } = await arriving({ properties: { userProperties } });
  expect(received.userProperties).toEqual(userProperties);
  const names = ['b', '__proto__', '1', '', 'constructor'];
  expect(names.map((name) => received.userProperty(name))).toEqual(['', 'x', 'one', '', undefined]);
});

test('keeps U+FEFF at the start of a topic, which is then another topic', async () => {
  const { client, link, subscription } = await listening();
  const own = track(subscription.receive());
  await link.send(message(1, { topic: '\uFEFFa' }));
  expect([(await client.receive()).topic, own.state]).toEqual(['\uFEFFa', 'pending']);
});

test('has a payload of its own: changing it touches no other message', async () => {
  const { client, link } = await connected();
  await link.send(...messages(1, 2));
  (await client.receive()).payload.fill(0);
  expect((await client.receive()).text()).toBe('2');
});

test('text() reads UTF-8, and does not fail on bytes that are not', async () => {
  const { received } = await arriving({ payload: Buffer.concat([Buffer.from('é🙂'), Buffer.of(0xff)]) });
  expect(received.text()).toBe('é🙂\uFFFD');
});

test.each(['{"on":true}', '\uFEFF{"on":true}'])('json() reads %j', async (payload) => {
  expect((await arriving({ payload })).received.json()).toEqual({ on: true });
});

test.each(['', '{"on":'])('json() names the topic when the payload is %j', async (payload) => {
  const { received } = await arriving({ topic: 'pumps/7', payload });
  const expected = { code: 'invalid-argument', message: expect.stringContaining('"pumps/7"') };
  expect(() => received.json()).toThrow(expect.objectContaining(expected));
});

describe('ack()', () => {
  test('sends nothing the second time, though its id now belongs to another message', async () => {
    const { link, received } = await arriving();
    received.ack();
    await settle();
    await link.send(message(1));
    received.ack();
    await settle();
    expect(acks(link)).toEqual([1]);
  });

  test('sends nothing after close()', async () => {
    const { client, link, received } = await arriving();
    await client.close();
    received.ack();
    await settle();
    expect([acks(link), client.stats().inbox]).toEqual([[], 0]);
  });

  test('still counts while close() delivers the queue', async () => {
    const { client, link, received } = await arriving();
    void client.publish('out', '');
    const closing = client.close();
    await settle();
    received.ack();
    await link.acknowledge(...link.take('publish'));
    await closing;
    expect(acks(link)).toEqual([1]);
  });
});

describe('reply()', () => {
  const asking = { properties: { responseTopic: 'back', correlationData: Buffer.from('42') } };

  test('publishes to the response topic with the correlation data, and leaves its options as they were', async () => {
    const { link, received } = await arriving(asking);
    link.acknowledgeAll();
    const result = await received.reply('done', Object.freeze({ qos: 2, contentType: 'text/plain' }));
    const [reply] = sent(link, 'publish');
    expect(reply).toMatchObject({ topic: 'back', text: 'done', qos: 2, properties: { contentType: 'text/plain' } });
    expect([reply.properties.correlationData.toString(), reply.properties.responseTopic]).toEqual(['42', undefined]);
    expect([result, acks(link)]).toEqual([{ reasonCode: 0 }, []]);
  });

  test('needs no correlation data', async () => {
    const { link, received } = await arriving({ properties: { responseTopic: 'back' } });
    await received.reply('done', { qos: 0 });
    expect(sent(link, 'publish').map(({ properties }) => properties)).toEqual([{}]);
  });

  test("rejects with 'invalid-argument' without a response topic", async () => {
    const { received } = await arriving();
    await expect(received.reply('done')).rejects.toMatchObject({
      code: 'invalid-argument',
      message: expect.stringContaining('response topic'),
    });
  });

  test.each([[null], [1], [[]], [{ qos: 3 }]])('rejects the options %j', async (options) => {
    const { received } = await arriving(asking);
    const call = track(received.reply('done', options));
    await settle();
    expect(call.error).toMatchObject({ code: 'invalid-argument' });
  });
});
