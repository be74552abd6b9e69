/** What a broker's acknowledgement can say beside "success". */
import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { generate } from 'mqtt-packet';
import { levelStore } from '../../src/store/index.js';
import { publishAll, texts } from '../connection/script.js';
import { acks, dropped, sent } from '../session/inbound/support.js';
import { advance, connected, settle, track, usualAnswer, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const NOBODY = 0x10;

/** Answers every packet, and with 0x10 each message on a topic that nobody hears. Returns those that somebody did. */
function serve(link, isHeard) {
  const heard = [];
  link.onPacket = (packet) => {
    const answer = usualAnswer(packet);
    const isLost = packet.type === 'publish' && !isHeard(packet.topic);
    if (packet.type === 'publish' && !isLost) heard.push(packet.text);
    if (answer) link.write({ ...answer, reasonCode: isLost ? NOBODY : 0 });
  };
  return heard;
}

test.each([1, 2])('a publish at QoS %i has the user properties of its acknowledgement', async (qos) => {
  const { client, link } = await connected();
  const [call] = await publishAll(client, ['x'], { qos });
  const { type, packetId } = usualAnswer(link.take()[0]);
  const properties = { userProperties: { offset: '7' } };
  await link.send(generate({ cmd: type, messageId: packetId, reasonCode: 0, properties }, { protocolVersion: 5 }));
  await link.acknowledge(...link.take());
  expect(call.value).toEqual({ reasonCode: 0, userProperties: [['offset', '7']] });
});

describe.each([1, 2])('at QoS %i', (qos) => {
  test('requireSubscriber makes 0x10 a failure, and the exchange ends all the same', async () => {
    const { client, link } = await connected();
    serve(link, (topic) => topic === 'heard');
    await expect(client.publish('t', '', { qos })).resolves.toEqual({ reasonCode: NOBODY });
    await expect(client.publish('heard', '', { qos, requireSubscriber: true })).resolves.toEqual({ reasonCode: 0 });
    const refusal = {
      code: 'no-subscribers',
      reasonCode: NOBODY,
      message: expect.stringContaining('nobody is subscribed'),
    };
    await expect(client.publish('t', '', { qos, requireSubscriber: true })).rejects.toMatchObject(refusal);
    await expect(client.request('t', '', { qos, requireSubscriber: true })).rejects.toMatchObject(refusal);
    await settle();
    expect([sent(link, 'pubrel').length, client.stats().queued]).toEqual([qos === 2 ? 4 : 0, 0]);
  });

  test('queue.requireSubscriber holds a topic until somebody hears it, while others flow', async () => {
    const { broker, client, link } = await connected({ queue: { requireSubscriber: true } });
    let isBack = false;
    const heard = serve(link, (topic) => isBack || topic === 'other');
    for (const text of ['1', '2', '3']) await client.enqueue('t', text, { qos });
    await client.enqueue('other', 'other', { qos });
    await advance(600_000);
    expect([heard, client.stats().held, dropped(broker)]).toEqual([['other'], 3, []]);
    expect(sent(link, 'publish').length).toBeLessThan(50);
    isBack = true;
    await advance(30_000);
    expect([heard, client.stats().queued]).toEqual([['other', '1', '2', '3'], 0]);
  });
});

describe('a message at QoS 2 that nobody hears', () => {
  async function awaitingPubcomp() {
    const { broker, client, link } = await connected({ ackTimeoutMs: 2000 }, { receiveMaximum: 1 });
    await publishAll(client, ['unheard', 'next'], { qos: 2, requireSubscriber: true });
    await link.send({ ...usualAnswer(link.take()[0]), reasonCode: NOBODY });
    return { broker, link };
  }

  test('counts towards Receive Maximum until its PUBCOMP', async () => {
    const { link } = await awaitingPubcomp();
    expect(texts(sent(link, 'publish'))).toEqual(['unheard']);
    await link.acknowledge(...link.take());
    expect(texts(sent(link, 'publish'))).toEqual(['unheard', 'next']);
  });

  test('has its PUBREL behind that of an earlier one, which waits for the store', async () => {
    const { client, link } = await connected({ store: levelStore(new MemoryLevel()) });
    await publishAll(client, ['heard', 'unheard'], { qos: 2, requireSubscriber: true });
    await advance(10);
    const [heard, unheard] = link.take('publish');
    await link.send(usualAnswer(heard), { ...usualAnswer(unheard), reasonCode: NOBODY });
    await advance(10);
    expect(sent(link, 'pubrel').map(({ packetId }) => packetId)).toEqual([heard.packetId, unheard.packetId]);
  });

  test('does not hold up the next for good if that PUBCOMP never comes', async () => {
    const { broker, link } = await awaitingPubcomp();
    await advance(2500);
    expect(link.closed).toBe(true);
    expect(texts(sent(await broker.accept({ sessionPresent: true }), 'publish'))).toEqual(['next']);
  });
});

test('a full queue deletes no message that waits for a subscriber', async () => {
  const { broker, client, link } = await connected({ queue: { requireSubscriber: true, maxMessages: 2 } });
  serve(link, () => false);
  const calls = ['1', '2', '3'].map((text) => track(client.enqueue('t', text)));
  await advance(60_000);
  expect([calls[2].state, dropped(broker)]).toEqual(['pending', []]);
});

test('queue.requireSubscriber leaves publish() and the birth message alone', async () => {
  const birth = { topic: 'state', payload: 'up' };
  const { broker, client, link } = await connected({ birth, queue: { requireSubscriber: true } });
  await link.send({ ...usualAnswer(link.take()[0]), reasonCode: NOBODY });
  serve(link, () => false);
  await expect(client.publish('t', 'x')).resolves.toEqual({ reasonCode: NOBODY });
  await advance(5000);
  expect([texts(sent(link, 'publish')), dropped(broker)]).toEqual([['up', 'x'], []]);
});

test.each([
  ['enqueue', { requireSubscriber: true }, 'queue.requireSubscriber'],
  ['publish', { requireSubscriber: true, qos: 0 }, 'qos 1 or 2'],
  ['publish', { requireSubscriber: 'yes' }, 'true or false'],
  ['request', { replyQos: 2 }, /replyQos must be .*0.* 1/],
])('%s() refuses %j, and says what would be right', async (call, options, words) => {
  const { client } = await connected();
  await expect(client[call]('t', '', options)).rejects.toMatchObject({
    code: 'invalid-argument',
    message: expect.stringMatching(words),
  });
});

test("a request's timeout says that nobody was subscribed", async () => {
  const { client, link } = await connected();
  serve(link, () => false);
  const call = track(client.request('t', '', { timeoutMs: 1000 }));
  await advance(1000);
  expect(call.error).toMatchObject({ code: 'timeout', message: expect.stringMatching(/no matching subscribers/i) });
});

describe('replyQos: 1', () => {
  const replyTo = ({ properties: { responseTopic, correlationData } }, packetId) => ({
    type: 'publish',
    topic: responseTopic,
    payload: 'done',
    qos: 1,
    packetId,
    properties: { correlationData },
  });

  test('raises the reply subscription, so that a reply comes after a cut, and a repeat of it is no loss', async () => {
    const { broker, client, link } = await connected();
    link.acknowledgeAll();
    const calls = [0, 1, 0].map((replyQos) => track(client.request('t', '', { replyQos })));
    await settle();
    expect([sent(link, 'subscribe').at(-1).filters[0].qos, sent(link, 'unsubscribe')]).toEqual([1, []]);
    const next = await broker.reconnect();
    const requests = sent(link, 'publish');
    await next.send(...[0, 1, 2, 1].map((which, index) => replyTo(requests[which], index + 1)));
    await client.close();
    expect(calls.map(({ value }) => value.text())).toEqual(['done', 'done', 'done']);
    expect([sent(next, 'subscribe')[0].filters[0].qos, acks(next), dropped(broker)]).toEqual([1, [1, 2, 3, 4], []]);
  });
});
