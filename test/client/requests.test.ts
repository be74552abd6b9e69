import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../src/store/index.js';
import {
  acks,
  dropped,
  leftBehind,
  listening,
  loop,
  message,
  NO_IDENTIFIERS,
  range,
  sent,
} from '../session/inbound/support.js';
import { fillableDatabase } from '../session/outbound/support.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
} from '../support/scripted-broker.js';

useVirtualTime();

function replyTo({ properties: { responseTopic, correlationData } }, payload, fields) {
  return { type: 'publish', topic: responseTopic, payload, properties: { correlationData }, ...fields };
}

/** A client whose one request the broker has acknowledged. */
async function asked(requestOptions, options, connack) {
  const setup = await connected(options, connack);
  setup.link.acknowledgeAll();
  const call = track(setup.client.request('service', 'question', requestOptions));
  await settle();
  return { ...setup, call, request: sent(setup.link, 'publish')[0] };
}

describe('the reply topic', () => {
  test.each([
    ['replies/tester', {}, {}, {}],
    ['mine/tester', {}, {}, { responseInformation: 'mine' }],
    ['mine/tester', {}, {}, { responseInformation: 'mine/' }],
    ['chosen', { responseTopic: 'chosen' }, {}, { responseInformation: 'mine' }],
    ['replies/given', {}, { clientId: '' }, { assignedClientIdentifier: 'given' }],
    ['replies/a_b_', {}, { clientId: 'a+b#' }, {}],
  ])('is %s, and is subscribed at QoS 0 ahead of the request', async (topic, requestOptions, options, connack) => {
    const { link, call, request } = await asked(requestOptions, options, connack);
    expect(link.take()).toMatchObject([
      { type: 'subscribe', filters: [{ filter: topic, qos: 0 }] },
      { type: 'publish', topic: 'service', text: 'question', qos: 1, properties: { responseTopic: topic } },
    ]);
    await link.send(replyTo(request, 'answer'));
    expect(call.value.text()).toBe('answer');
  });

  test('is settled on connecting, for a request that was made before', async () => {
    const broker = new ScriptedBroker();
    track(broker.client().request('service', ''));
    const link = await broker.accept({ responseInformation: 'mine' });
    await link.acknowledge(link.packets.at(-1));
    expect(link.take()).toMatchObject([
      { filters: [{ filter: 'mine/tester' }] },
      { properties: { responseTopic: 'mine/tester' } },
    ]);
  });

  test('must be granted before the first request leaves, and later calls keep their place behind that', async () => {
    const { client, link } = await connected();
    track(client.request('service', 'question'));
    void client.publish('out', 'later');
    await advance(1000);
    expect(sent(link, 'publish')).toEqual([]);
    await link.acknowledge(...link.take());
    expect(link.take().map(({ text }) => text)).toEqual(['question', 'later']);
  });

  test('is restored and granted before the request goes again when the session is lost', async () => {
    const { broker, client, link } = await connected();
    const call = track(client.request('service', ''));
    await settle();
    await link.acknowledge(...link.take());
    const next = await broker.reconnect({ sessionPresent: false });
    const packets = next.take();
    expect(packets).toMatchObject([{ type: 'subscribe' }]);
    await next.acknowledge(...packets);
    await next.send(replyTo(next.take('publish')[0], 'answer'));
    expect(call.value.text()).toBe('answer');
  });

  test.each([
    ['by itself', undefined],
    ['beside a subscription to everything', '#'],
  ])('works for a client id with dots at a broker that turns them into slashes, %s', async (_, filter) => {
    const { client, link, call, request } = await asked({}, { clientId: 'pump.7' });
    if (filter) await client.subscribe(filter);
    const subscriptionIdentifiers = filter && sent(link, 'subscribe').at(-1).properties.subscriptionIdentifiers;
    const properties = { correlationData: request.properties.correlationData, subscriptionIdentifiers };
    await link.send(replyTo(request, 'answer', { topic: 'replies/pump/7', properties }));
    expect([request.properties.responseTopic, call.value.text()]).toEqual(['replies/pump.7', 'answer']);
  });

  test('does not swallow a QoS 1 message that an earlier process had subscribed to there', async () => {
    const { client, link } = await asked({ responseTopic: 'a' });
    await link.send(message(1));
    expect([acks(link), (await client.receive()).text()]).toEqual([[], '1']);
  });

  test('fails the request if it is refused, and is asked for again by the next', async () => {
    const { client, link } = await connected();
    const call = track(client.request('service', ''));
    await settle();
    await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    expect(call.error).toMatchObject({ code: 'rejected', message: expect.stringContaining('replies/tester') });
    track(client.request('service', ''));
    link.acknowledgeAll();
    await settle();
    expect(link.take().map(({ type }) => type)).toEqual(['subscribe', 'publish']);
  });

  test('does not pile up at the broker when each request chooses its own', async () => {
    const { client, link } = await connected();
    link.acknowledgeAll();
    for (const number of range(1, 100)) track(client.request('service', '', { responseTopic: `back/${number}` }));
    await advance(30_000);
    expect(sent(link, 'unsubscribe').flatMap(({ filters }) => filters)).toHaveLength(100 - 32);
  });
});

describe('a reply topic that the caller chose', () => {
  const qosAsked = (link) => sent(link, 'subscribe').map(({ filters }) => filters[0].qos);

  test.each(['a', 'replies/tester'])(
    '%s is not lowered or ended in the session of an earlier process',
    async (topic) => {
      const { client, link, call, request } = await asked({ responseTopic: topic }, {}, { sessionPresent: true });
      await link.send(
        replyTo(request, 'answer', { qos: 1, packetId: 1 }),
        replyTo(request, 'again', { qos: 1, packetId: 2 }),
      );
      await link.send(message(3, { topic }));
      expect([call.value.text(), qosAsked(link), acks(link).length]).toEqual(['answer', [2], 2]);
      expect((await client.receive()).text()).toBe('3');

      for (const number of range(1, 40)) track(client.request('service', '', { responseTopic: `back/${number}` }));
      track(client.request('service', '', { responseTopic: topic }));
      await advance(30_000);
      expect(sent(link, 'unsubscribe')).toEqual([]);
    },
  );

  test('is not lowered by a request that was made before the connection', async () => {
    const broker = new ScriptedBroker();
    track(broker.client().request('service', '', { responseTopic: 'a' }));
    expect(qosAsked(await broker.accept({ sessionPresent: true }))).toEqual([2]);
  });

  test("does not let strangers' messages hold up the acknowledgements for ever", async () => {
    const { link } = await asked({ responseTopic: 'a' }, {}, { sessionPresent: true });
    await link.send(message(1));
    await advance(29_000);
    expect(acks(link)).toHaveLength(0);
    await advance(1_000);
    expect(acks(link)).toHaveLength(1);
  });

  test('takes no reply that comes on the topic of another request', async () => {
    const { client, link, call } = await asked({ responseTopic: 'a', correlationData: '1' });
    track(client.request('service', '', { responseTopic: 'b', correlationData: '2' }));
    await settle();
    await link.send({
      type: 'publish',
      topic: 'b',
      payload: 'other',
      properties: { correlationData: Buffer.from('1') },
    });
    expect(call.state).toBe('pending');
  });
});

describe.each([
  ['for good', 0x87],
  ['for now', 0x97],
])('a broker that refuses to restore the reply topic %s', (_, reasonCode) => {
  test.each([true, false])(
    'fails the requests that wait, and they do not leave (session kept: %s)',
    async (sessionPresent) => {
      const { broker, client, link, call: left } = await asked();
      link.cut();
      const queued = track(client.request('service', 'queued'));
      const next = await broker.reconnect({ sessionPresent });
      for (const { packetId } of next.take('subscribe'))
        await next.send({ type: 'suback', packetId, reasonCodes: [reasonCode] });

      expect(queued.error).toMatchObject({ code: 'rejected', reasonCode, delivery: 'not-sent' });
      expect(left.error).toMatchObject({ code: 'rejected', reasonCode, delivery: 'unknown' });
      expect(sent(next, 'publish')).toEqual([]);
    },
  );
});

describe('replies', () => {
  test('that `match` passes over leave the request waiting', async () => {
    const { link, call, request } = await asked({ match: (reply) => reply.text() === 'done' });
    await link.send(replyTo(request, '50%'));
    expect(call.state).toBe('pending');
    await link.send(replyTo(request, 'done'), replyTo(request, 'late'));
    expect(call.value.text()).toBe('done');
  });

  test('for which `match` returns a promise are not taken for a match', async () => {
    const { link, call, request } = await asked({ match: async () => false });
    await link.send(replyTo(request, '50%'));
    expect(call.error).toMatchObject({ code: 'invalid-argument', message: expect.stringContaining('async') });
  });

  test('for which `match` throws reject the request with that error', async () => {
    const { link, call, request } = await asked({ match: (reply) => reply.json() });
    await link.send(replyTo(request, '{'));
    expect(call.error).toMatchObject({ code: 'invalid-argument', message: expect.stringContaining('is not JSON') });
  });

  test("that are marked as errors reject with the responder's words, on one line", async () => {
    const { link, call, request } = await asked();
    const properties = { ...replyTo(request).properties, userProperties: [['holdfast-error', 'no pump\u2028seven']] };
    await link.send(replyTo(request, 'details', { properties }));
    expect(call.error).toMatchObject({ code: 'remote-error', message: 'no pump\\u2028seven' });
    expect(call.error.cause.text()).toBe('details');
  });

  test('each find their own request, in any order, over one subscription', async () => {
    const { client, link } = await connected();
    link.acknowledgeAll();
    const calls = range(1, 1000).map((number) => client.request('service', String(number)));
    await settle();
    const requests = sent(link, 'publish').toReversed();
    await link.send(...requests.map((request) => replyTo(request, request.text)));
    expect((await Promise.all(calls)).map((reply) => Number(reply.text()))).toEqual(range(1, 1000));
    expect(sent(link, 'subscribe')).toHaveLength(1);
    expect(client.stats()).toMatchObject({ queued: 0, queuedBytes: 0, inbox: 0 });
  });

  test('may overtake the PUBACK of their request', async () => {
    const { broker, client, link } = await connected();
    const call = track(client.request('service', ''));
    await settle();
    await link.acknowledge(...link.take());
    const packets = link.take();
    await link.send(replyTo(packets[0], 'answer'));
    expect(call.value.text()).toBe('answer');
    await link.acknowledge(...packets);
    expect([client.stats().queued, dropped(broker), broker.warnings]).toEqual([0, [], []]);
  });

  test('do not wait behind a message that is not acknowledged, and need no ack()', async () => {
    const { link, call, request } = await asked({}, { ack: 'manual' });
    await link.send(message(1), replyTo(request, 'answer'));
    call.value.ack();
    await settle();
    expect([call.value.text(), acks(link)]).toEqual(['answer', []]);
  });

  test('are acknowledged if they come at QoS 1 after all', async () => {
    const { link, call, request } = await asked({}, { ack: 'manual' });
    await link.send(replyTo(request, 'answer', { qos: 1, packetId: 5 }));
    expect([call.state, acks(link)]).toEqual(['resolved', [5]]);
  });

  test("are discarded when late, doubled or a stranger's, and never reach the client's stream", async () => {
    const { broker, client, link, call, request } = await asked();
    const rest = loop(client);
    const strangers = [{}, { correlationData: Buffer.from('other') }];
    await link.send(...strangers.map((properties) => replyTo(request, 'wrong', { properties })));
    await link.send(replyTo(request, 'first'), replyTo(request, 'second'));
    expect([call.value.text(), rest.messages, dropped(broker), client.stats().inbox]).toEqual(['first', [], [], 0]);
  });

  test('to an earlier process are not taken for ours', async () => {
    const [earlier, { link, call }] = [await asked(), await asked()];
    await link.send(replyTo(earlier.request, 'stale'));
    expect(call.state).toBe('pending');
  });

  test('also reach a subscription of the program that matches them', async () => {
    const { client, link, call, request } = await asked({}, {}, NO_IDENTIFIERS);
    const watcher = loop(await client.subscribe('replies/#'));
    await link.send(replyTo(request, '7'));
    expect([call.value.text(), watcher.numbers]).toEqual(['7', [7]]);
  });

  test('can come from the same client, through reply()', async () => {
    const { client, link, subscription } = await listening();
    link.onPacket = (packet) => {
      if (packet.type === 'publish') link.write({ ...packet, qos: 0 });
      void link.acknowledge(packet);
    };
    void subscription.forEach((received) => received.reply(received.text().toUpperCase()));
    expect((await client.request('a', 'hello')).text()).toBe('HELLO');
  });

  test("go by the caller's correlation data, which two waiting requests cannot share", async () => {
    const { client, link, call, request } = await asked({ correlationData: 'job-1' });
    expect(request.properties.correlationData.toString()).toBe('job-1');
    await expect(client.request('service', '', { correlationData: 'job-1' })).rejects.toMatchObject({
      code: 'invalid-argument',
    });
    await link.send(replyTo(request, 'answer'));
    expect(call.state).toBe('resolved');
  });
});

describe('the timeout', () => {
  test('is 30 s by default, is the expiry of the request, and a reply after it is discarded', async () => {
    const { client, link, call, request } = await asked();
    expect(request.properties.messageExpiryInterval).toBe(30);
    await advance(29_999);
    expect(call.state).toBe('pending');
    await advance(1);
    await link.send(replyTo(request, 'late'));
    expect(call.error).toMatchObject({ code: 'timeout' });
    expect(client.stats()).toMatchObject({ inbox: 0, dropped: 0 });
  });

  test.each([
    [{ timeoutMs: 1500 }, 2],
    [{ timeoutMs: 1500, messageExpirySeconds: 60 }, 60],
    [{ timeoutMs: Infinity }, undefined],
  ])('of %o gives the expiry %s', async (options, seconds) => {
    expect((await asked(options)).request.properties.messageExpiryInterval).toBe(seconds);
  });

  test.each([
    [2000, undefined],
    [1500, undefined],
    [1500, 60],
  ])('of %i ms counts from the call, and withdraws an unsent request (expiry %s)', async (timeoutMs, expiry) => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const client = broker.client();
    const call = track(client.request('service', '', { timeoutMs, messageExpirySeconds: expiry }));
    await advance(timeoutMs);
    expect(call.error).toMatchObject({ code: 'timeout', delivery: 'not-sent' });
    expect(call.error.message).toContain('not connected');
    broker.down.clear();
    expect(sent(await broker.accept(), 'publish')).toEqual([]);
    expect(client.stats()).toMatchObject({ queued: 0, queuedBytes: 0 });
  });
});

describe('a request that ends early', () => {
  test('by its signal is never sent, if it had not been', async () => {
    const broker = new ScriptedBroker();
    const stop = new AbortController();
    const call = track(broker.client().request('service', '', { signal: stop.signal }));
    stop.abort();
    expect(sent(await broker.accept(), 'publish')).toEqual([]);
    expect(call.error).toMatchObject({ code: 'aborted', delivery: 'not-sent' });
  });

  test('by a refusal has the reason', async () => {
    const { client, link } = await connected();
    const call = track(client.request('service', ''));
    await settle();
    await link.acknowledge(...link.take());
    await link.send({ type: 'puback', packetId: link.take('publish')[0].packetId, reasonCode: 0x87 });
    expect(call.error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
  });

  test('by close() leaves no timer', async () => {
    const { client, call } = await asked();
    await client.close();
    await settle();
    expect([call.error.code, jest.getTimerCount()]).toEqual(['closed', 0]);
    await expect(client.request('service', '')).rejects.toMatchObject({ code: 'closed', delivery: 'not-sent' });
  });

  test('lets a full inbox pause the link again', async () => {
    const { client, link } = await asked({ timeoutMs: 1000 }, { inbox: { maxMessages: 1 } });
    await advance(1000);
    await link.send(message(1), message(2));
    expect([client.stats().inbox, link.socket.isPaused()]).toEqual([1, true]);
  });
});

test('no later process sends a request, though it sends the messages around it', async () => {
  const db = new MemoryLevel();
  const offline = new ScriptedBroker();
  offline.down.add('a');
  const earlier = offline.client({ store: levelStore(db) });
  await earlier.enqueue('out', 'before');
  track(earlier.request('service', 'question'));
  await earlier.enqueue('out', 'after');
  const survivor = new MemoryLevel();
  const raw = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(raw).all()) await survivor.put(key, value, raw);

  const { link } = await connected({ store: levelStore(survivor) });
  await advance(1000);
  expect(sent(link, 'publish').map(({ text }) => text)).toEqual(['before', 'after']);
});

test.each([
  ['topic', 'a/#', {}],
  ['timeoutMs', 'a', { timeoutMs: 0 }],
  ['timeoutMs', 'a', { timeout: 5 }],
  ['responseTopic', 'a', { responseTopic: 'back/+' }],
])('a bad %s is rejected by name, and nothing is sent', async (name, topic, options) => {
  const { client, link } = await connected();
  await expect(client.request(topic, '', options)).rejects.toMatchObject({
    code: 'invalid-argument',
    message: expect.stringContaining(name),
  });
  await settle();
  expect(link.take()).toEqual([]);
});

test('the packet id of a QoS 2 request that an earlier process left with the broker is released', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  track(first.client.request('service', 'question', { qos: 2 }));
  await advance(10);
  await first.link.acknowledge(...first.link.take('subscribe'));
  const [{ packetId }] = first.link.take('publish');
  void first.client.close({ timeoutMs: 0 });
  await advance(1000);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(10);

  expect(link.take()).toMatchObject([{ type: 'pubrel', packetId }]);
});

test('a request that the store fails is not said to be stored, since no later process would send it', async () => {
  const db = fillableDatabase();
  const { client, link } = await connected({ store: levelStore(db) });
  const requesting = track(client.request('service', 'question', { qos: 2 }));
  await advance(10);
  await link.acknowledge(...link.take('subscribe'));

  db.isFull = true;
  await link.acknowledge(...link.take());
  await advance(10);
  db.isFull = false;

  expect(requesting.error?.delivery).not.toBe('stored');
  expect(link.take('pubrel')).toEqual([]);
});

test('a reply topic that the broker has ended is subscribed again for the next request', async () => {
  const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
  track(client.publish('t', 'fills the window'));
  const first = track(client.request('q', ''));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const refusing = await broker.reconnect({ sessionPresent: true, receiveMaximum: 1 });
  await refusing.send({ type: 'suback', packetId: refusing.take('subscribe')[0].packetId, reasonCodes: [0x87] });

  track(client.request('q', ''));
  const next = await broker.reconnect({ sessionPresent: true });

  expect(first.error).toMatchObject({ code: 'rejected', delivery: 'not-sent' });
  expect(next.take('subscribe').map(({ filters }) => filters[0].filter)).toEqual([`replies/${client.clientId}`]);
});

test('a reply topic that the caller chose keeps what is no reply for a later subscription', async () => {
  const identifiers = await leftBehind('a');
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { qos: 0, properties: identifiers }));
  track(client.request('q', '', { responseTopic: 'a' }));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const late = { ...identifiers, correlationData: Buffer.from('late') };
  await link.send(message(2, { qos: 0, properties: identifiers }), message(3, { qos: 0, properties: late }));

  const reader = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect(reader.numbers).toEqual([1, 2]);
});
