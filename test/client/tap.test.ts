/** A tap sees the messages of a filter, and leaves every subscription as it was. */
import { describe, expect, test } from '@jest/globals';
import { tap } from '../../src/index.js';
import { acks, dropped, leftBehind, loop, message, messages, naming, range, sent } from '../session/inbound/support.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const INHERITED = { sessionPresent: true };
const value = (text, properties = {}, fields = {}) =>
  message(0, { payload: text, qos: 0, retain: true, properties, ...fields });
const live = (text, properties) => value(text, properties, { retain: false });

/** Each SUBSCRIBE so far as `qos/retainHandling`, and each UNSUBSCRIBE as `end`. */
function asked(link) {
  return sent(link, 'subscribe', 'unsubscribe').map(({ type, filters: [first] }) =>
    type === 'subscribe' ? `${first.qos}/${first.retainHandling}` : 'end',
  );
}

/** Grants every filter. `had`: whether the session has the filter already. */
function serve(link, { retained = [], had = false } = {}) {
  link.onPacket = ({ type, packetId, filters, properties }) => {
    if (type === 'unsubscribe') link.write({ type: 'unsuback', packetId, reasonCodes: [0] });
    if (type !== 'subscribe') return;
    const [{ qos, retainHandling }] = filters;
    const { subscriptionIdentifiers } = properties;
    const replays = retainHandling === 0 || (retainHandling === 1 && !had);
    const replay = replays ? retained.map((text) => value(text, { subscriptionIdentifiers })) : [];
    had = true;
    link.write({ type: 'suback', packetId, reasonCodes: [qos] }, ...replay);
  };
}

function tapped(client, options) {
  const seen = [];
  return { seen, call: track(tap(client, 'a', (one) => seen.push(one.text()), options)) };
}

describe('in a session of its own', () => {
  test('a tap shows live messages on every connection, and its filter goes with it', async () => {
    const { broker, client, link } = await connected();
    serve(link);
    const { seen, call } = tapped(client);
    await settle();
    await link.send(live('1'), value('old'));
    const next = await broker.reconnect({ sessionPresent: false });
    await next.acknowledge(...next.take());
    await next.send(live('2'));
    call.value.close();
    await next.send(live('3'));
    await advance(3_600_000);
    expect(seen).toEqual(['1', '2']);
    expect([asked(link), asked(next)]).toEqual([['0/2'], ['0/2', 'end']]);
    expect([await call.value.ended, dropped(broker), client.stats().inbox]).toEqual([undefined, [], 0]);
  });

  test('a replay has ended only after a round trip and a quiet time', async () => {
    const { client, link } = await connected();
    serve(link, { retained: ['1'] });
    link.answersPings = false;
    const { seen, call } = tapped(client, { retained: 'only' });
    await advance(2_000);
    expect(call.state).toBe('pending');
    link.answersPings = true;
    await link.send({ type: 'pingresp' });
    for (const text of ['2', '3', '4']) {
      await advance(200);
      await link.send(value(text), live('live'));
    }
    await advance(249);
    expect(call.state).toBe('pending');
    await advance(5);
    expect([call.state, seen, asked(link)]).toEqual(['resolved', ['1', '2', '3', '4'], ['0/0', 'end']]);
  });

  test('a link that stalls in the middle of a replay is not taken for its end', async () => {
    const { client, link } = await connected();
    serve(link, { retained: ['1'] });
    const { seen, call } = tapped(client, { retained: 'only' });
    await advance(100);
    link.answersPings = false;
    await advance(2_000);
    link.answersPings = true;
    await link.send(value('2'), { type: 'pingresp' });
    expect(call.state).toBe('pending');
    await advance(300);
    expect([call.state, seen]).toEqual(['resolved', ['1', '2']]);
  });

  test.each([100, 1_000])('a cut after %i ms ends a tap that shows retained messages', async (ms) => {
    const { broker, client, link } = await connected();
    serve(link);
    const { call } = tapped(client, { retained: 'first' });
    await advance(ms);
    const next = await broker.reconnect();
    expect(call.error ?? (await call.value.ended)).toMatchObject({ code: 'connection-lost' });
    expect(asked(next)).toEqual(['end']);
  });

  test('a subscription to the same filter keeps its QoS, its options and its messages', async () => {
    const { client, link } = await connected();
    const { subscription, identifiers } = await subscribed(client, link, 'a', { qos: 2, noLocal: true });
    serve(link, { retained: ['7'] });
    const { seen, call } = tapped(client, { retained: 'first' });
    await advance(300);
    await link.send(message(1, { properties: identifiers }));
    call.value.close();
    await settle();
    expect([seen, acks(link), asked(link)]).toEqual([['7', '1'], [], ['2/0', '2/0']]);
    expect(sent(link, 'subscribe')[1].filters[0].noLocal).toBe(true);
    const reader = loop(subscription);
    await settle();
    expect(reader.numbers).toEqual([7, 1]);
  });

  test('with retainAsPublished, a topic that comes again during the replay is shown as live', async () => {
    const { client, link } = await connected();
    await subscribed(client, link, 'a', { qos: 0, retainAsPublished: true });
    serve(link, { retained: ['1'] });
    const flags = [];
    track(tap(client, 'a', ({ retain }) => flags.push(retain), { retained: 'first' }));
    await advance(100);
    await link.send(value('2'));
    expect(flags).toEqual([true, false]);
  });

  test.each([
    ['+', []],
    ['a/#', []],
    ['a/+', ['0/0']],
    ['b', ['0/0']],
  ])('on MQTT 3.1.1, a tap on %s waits for a backlog only if it would hear it', async (filter, packets) => {
    const { client, link } = await connected({ protocolVersion: 4 });
    await subscribed(client, link, 'a');
    await link.send(...messages(1, 20));
    track(tap(client, filter, () => {}, { retained: 'first' }));
    await advance(1_000);
    expect(asked(link).slice(1)).toEqual(packets);
  });

  test.each([
    ['fills it', 0, 1_050, 1_050, 'too-large'],
    ['fills what other messages leave of it', 7, 1_043, 1_043, 'too-large'],
    ['is shorter', 0, 1_049, 1_049, undefined],
    ['is longer', 0, 1_051, 1_051, undefined],
    ['fills it only with a second copy', 0, 1_050, 600, undefined],
  ])("a replay may have been cut by Mosquitto's queue if it %s", async (_, ahead, count, topics, code) => {
    const { client, link } = await connected({ receiveMaximum: 50 });
    const { subscription, identifiers: properties } = await subscribed(client, link, 'a/#');
    serve(link);
    await link.send(...messages(1, ahead, { properties }));
    const call = track(tap(client, 'a/#', () => {}, { retained: 'only' }));
    await settle();
    loop(subscription);
    const replayed = (n) => message(ahead + n, { topic: `a/${n % topics}`, retain: true, properties });
    await link.send(...range(1, count).map(replayed));
    await advance(1_000);
    expect([call.state, call.error?.code]).toEqual([code ? 'rejected' : 'resolved', code]);
  });

  test('one answer that finds a full window half refilled is not taken for the end of the backlog', async () => {
    const { client, link } = await connected({ protocolVersion: 4 });
    const { subscription } = await subscribed(client, link, 'a');
    await link.send(...messages(1, 20));
    tapped(client, { retained: 'first' });
    await advance(50);
    (await subscription.receive()).ack();
    await advance(100);
    await link.send(message(21));
    await advance(1_000);
    expect(asked(link)).toEqual(['1/0']);
  });

  test('what comes for a subscription that the program has ended is not held', async () => {
    const { broker, client, link } = await connected();
    const { subscription, identifiers } = await subscribed(client, link, 'a');
    serve(link);
    const { seen } = tapped(client);
    await subscription.unsubscribe();
    await advance(10);
    await link.send(message(1, { properties: identifiers }));
    expect([seen, acks(link), dropped(broker)]).toEqual([['1'], [1], []]);
  });

  test('a refusal rejects, or ends it later', async () => {
    const { broker, client, link } = await connected();
    const refused = tapped(client);
    await settle();
    await link.send({ type: 'suback', packetId: link.take()[0].packetId, reasonCodes: [0x87] });
    expect(refused.call.error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
    serve(link);
    const { call } = tapped(client);
    await settle();
    const next = await broker.reconnect({ sessionPresent: false });
    await next.send({ type: 'suback', packetId: next.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    expect(await call.value.ended).toMatchObject({ reasonCode: 0x87 });
  });

  test('an abort or close() rejects a call that waits, offline too', async () => {
    const { broker, client, link } = await connected();
    broker.down.add('a');
    await link.cut();
    const stop = new AbortController();
    const calls = [tapped(client, { signal: stop.signal }).call, tapped(client).call];
    stop.abort();
    await client.close();
    expect(calls.map(({ error }) => error.code)).toEqual(['aborted', 'closed']);
    await expect(tap(client, 'a', () => {})).rejects.toMatchObject({ code: 'closed' });
  });

  test('a listener that fails is logged, and gets the next message', async () => {
    const { broker, client, link } = await connected();
    serve(link);
    await tap(client, 'a', (one) => (one.text() === '1' ? one.json().a.b : Promise.reject(new Error('later'))));
    await link.send(live('1'), live('2'));
    expect(broker.logs.filter(({ fields }) => fields.code === 'handler-failed')).toHaveLength(2);
  });

  test.each([
    [['$share/g/a', () => {}], /leave out \$share/],
    [['a/#/b', () => {}], /filter/],
    [['a', undefined], /listener must be a function/],
    [['a', () => {}, { retained: true }], /retained must be 'never'/],
    [['a', () => {}, { quietMs: Infinity }], /quietMs must be/],
    [['a', () => {}, { qos: 2 }], /qos must be/],
  ])('a wrong argument is named: %#', async (rest, words) => {
    const { client } = await connected();
    await expect(tap(client, ...rest)).rejects.toMatchObject({
      code: 'invalid-argument',
      message: expect.stringMatching(words),
    });
  });
});

describe('in a session that an earlier process began', () => {
  test('a backlog stays unacknowledged for its subscription, which is neither lowered nor ended', async () => {
    const properties = await leftBehind('a');
    const { broker, client, link } = await connected({}, INHERITED);
    serve(link, { retained: ['now'], had: true });
    const { seen, call } = tapped(client, { retained: 'only' });
    await advance(50);
    await link.send(...messages(1, 3, { properties }));
    await advance(1_000);
    await link.send(message(4, { properties }));
    await advance(3_600_000);
    expect([call.state, seen, asked(link), acks(link)]).toEqual(['resolved', ['now'], ['2/0'], []]);
    const reader = loop(await client.subscribe('a', { retainHandling: 'never' }));
    await settle();
    expect([reader.numbers, asked(link), dropped(broker)]).toEqual([range(1, 4), ['2/0', '1/2'], []]);
  });

  test('a backlog that kept its retain flag is not taken for a replay', async () => {
    const fields = { retain: true, properties: await leftBehind('a') };
    const { client, link } = await connected({}, INHERITED);
    serve(link, { had: true });
    await link.send(message(1, fields));
    tapped(client);
    await advance(1_000);
    await link.send(message(2, fields));
    expect(acks(link)).toEqual([]);
    const reader = loop(await client.subscribe('a', { retainAsPublished: true }));
    await settle();
    expect(reader.numbers).toEqual([1, 2]);
  });

  test('a flagged QoS 0 message that came before the tap stays for the subscription of an earlier process', async () => {
    const { client, link } = await connected({}, { ...INHERITED, subscriptionIdentifiersAvailable: false });
    serve(link);
    await link.send(value('1'));
    const { call } = tapped(client);
    await advance(1_000);
    call.value.close();
    await advance(1_000);
    const reader = loop(await client.subscribe('+', { retainAsPublished: true }));
    await settle();
    expect(reader.numbers).toEqual([1]);
  });

  test("a message that names only another filter is not kept for a later subscription to the tap's", async () => {
    const { broker, client, link } = await connected({}, { ...INHERITED, subscriptionIdentifiersAvailable: false });
    serve(link);
    const first = loop(await client.subscribe('#'));
    tapped(client);
    await advance(1_000);
    const next = await broker.reconnect(INHERITED);
    const restores = next.take('subscribe');
    const { subscriptionIdentifiers } = restores.find(({ filters }) => filters[0].filter === '#').properties;
    await next.send(message(1, { properties: { subscriptionIdentifiers } }));
    await next.acknowledge(...restores);
    serve(next);
    const later = loop(await client.subscribe('a'));
    await settle();
    expect([first.numbers, acks(next), later.numbers]).toEqual([[1], [1], []]);
  });

  test('a second look at once is no proof that the broker lacked the filter', async () => {
    const { client, link } = await connected({}, INHERITED);
    serve(link, { retained: ['now'], had: true });
    const looks = [tapped(client, { retained: 'only' }), tapped(client, { retained: 'only' })];
    await advance(60_000);
    expect([looks.map(({ seen }) => seen.at(-1)), asked(link).at(-1)]).toEqual([['now', 'now'], '2/0']);
  });

  test('a filter that only a look has found is taken for a leftover once a tap reads on', async () => {
    const properties = await leftBehind('a');
    const { broker, client, link } = await connected({}, INHERITED);
    serve(link, { retained: ['now'], had: true });
    tapped(client, { retained: 'only' });
    await advance(2_000);
    await link.send(message(1, { properties }));
    const { call } = tapped(client, { retained: 'first' });
    await advance(2_000);
    expect([asked(link).at(-1), acks(link)]).toEqual(['0/0', [1]]);
    call.value.close();
    await advance(3_600_000);
    expect([asked(link).at(-1), dropped(broker)]).toEqual(['end', []]);
  });

  test('the rest of a backlog is not shown as live, and one that nobody claims does not hold a tap up', async () => {
    const properties = await leftBehind('a');
    const { client, link } = await connected({ receiveMaximum: 5, inbox: { holdUnclaimedMs: 2_000 } }, INHERITED);
    serve(link, { retained: ['now'], had: true });
    await link.send(...messages(1, 5, { properties }));
    const { seen, call } = tapped(client, { retained: 'first' });
    await advance(1_000);
    expect([asked(link), acks(link)]).toEqual([[], []]);
    const answer = link.onPacket;
    link.onPacket = (packet) =>
      packet.type === 'puback' && packet.packetId === 1 ? link.write(message(6, { properties })) : answer(packet);
    await advance(3_000);
    expect([call.state, seen]).toEqual(['resolved', ['now']]);
  });

  test('a backlog that is slow to come raises the filter again', async () => {
    const properties = await leftBehind('a');
    const { client, link } = await connected({}, INHERITED);
    serve(link, { had: true });
    tapped(client, { retained: 'only' });
    await advance(2_000);
    await link.send(message(1, { properties }));
    await client.close();
    expect([asked(link), acks(link)]).toEqual([['0/1', '0/0', '2/2'], []]);
  });

  test.each([
    ['is put back if the broker had it', true, ['0/1', '0/0', '2/2']],
    ['is ended at once if the broker did not', false, ['0/1', 'end']],
  ])('a filter with no backlog %s', async (_, had, packets) => {
    const { client, link } = await connected({}, INHERITED);
    serve(link, { retained: ['now'], had });
    const { seen } = tapped(client, { retained: 'only' });
    await advance(1_000);
    expect([seen, asked(link)]).toEqual([['now'], packets]);
    await client.close();
    expect(asked(link)).toEqual(packets);
  });

  describe.each([4, 5])('where nothing tells, on protocol %i,', (protocolVersion) => {
    async function afterTap() {
      const setup = await connected({ protocolVersion }, INHERITED);
      serve(setup.link);
      tapped(setup.client, { retained: 'only' });
      await advance(2_000);
      await setup.link.send(live('1'));
      expect(asked(setup.link)).not.toContain('end');
      return setup;
    }

    test('the filter stays for a while, and a subscription gets what came meanwhile', async () => {
      const { client, link } = await afterTap();
      const reader = loop(await client.subscribe('a'));
      await advance(3_600_000);
      expect(reader.numbers).toEqual([1]);
      expect(asked(link)).not.toContain('end');
    });

    test('a subscription to a wider filter gets what came meanwhile at once, if it may be its own', async () => {
      const { client } = await afterTap();
      const reader = loop(await client.subscribe('#'));
      await settle();
      expect(reader.numbers).toEqual([1]);
    });

    test.each(['time', 'close'])('it is then ended by %s, and nothing is reported', async (how) => {
      const { broker, client, link } = await afterTap();
      await (how === 'time' ? advance(30_000) : client.close());
      expect(asked(link).at(-1)).toBe('end');
      expect([client.stats().inbox, dropped(broker), broker.warnings]).toEqual([0, [], []]);
    });
  });

  test('on MQTT 3.1.1, the backlog of another filter is not claimed, and does not keep this one', async () => {
    const { client, link } = await connected({ protocolVersion: 4 }, INHERITED);
    serve(link);
    await link.send(message(1));
    const reading = tap(client, '#', () => {}, { retained: 'only' });
    await advance(1_000);
    await reading;
    const reader = loop(await client.subscribe('a'));
    await advance(30_000);
    expect(reader.numbers).toEqual([1]);
    expect(sent(link, 'unsubscribe').map(({ filters }) => filters)).toEqual([['#']]);
  });

  test('a replay that may be behind a full window is an error, and never an empty answer', async () => {
    const properties = await leftBehind('a');
    const { client, link } = await connected({ receiveMaximum: 5 }, INHERITED);
    serve(link, { had: true });
    await link.send(...messages(1, 5, { properties }));
    const { call } = tapped(client, { retained: 'only' });
    await advance(6_000);
    expect(call.error).toMatchObject({ code: 'timeout', message: expect.stringContaining('start to read') });
    expect([acks(link), asked(link)]).toEqual([[], ['2/0']]);
  });
});

test("an inherited filter's backlog waits for its subscription, though a tap and an overlapping one come first", async () => {
  const earlier = await connected();
  const named = [];
  for (const filter of ['a', '#'])
    named.push(...(await subscribed(earlier.client, earlier.link, filter)).identifiers.subscriptionIdentifiers);
  const { client, link } = await connected({}, INHERITED);
  serve(link);
  await link.send(message(1, { properties: { subscriptionIdentifiers: named } }));
  tapped(client);
  await advance(500);
  const wide = loop(await client.subscribe('#'));
  await advance(500);
  const own = loop(await client.subscribe('a'));
  await settle();
  expect([wide.numbers, own.numbers]).toEqual([[1], [1]]);
});

test('a tap swallows nothing of a subscription that has failed, though another to its filter was unsubscribed', async () => {
  const { client, link } = await connected();
  const { subscription, identifiers: properties } = await subscribed(client, link, 'a');
  const failing = track(client.subscribe(['a', 'denied']));
  await settle();
  const [again, denied] = link.take('subscribe');
  await link.acknowledge(again);
  serve(link);
  tapped(client);
  track(subscription.unsubscribe());
  await link.send({ type: 'suback', packetId: denied.packetId, reasonCodes: [0x87] });
  await link.send(message(1, { properties }));
  expect([failing.error.code, acks(link)]).toEqual(['rejected', []]);
});

test.each(['open', 'closed'])(
  'with a tap %s, what another has had waits for a subscription that failed',
  async (state) => {
    const { client, link } = await connected();
    const wide = await subscribed(client, link, '#');
    const other = loop(wide.subscription);
    track(client.subscribe(['a', 'denied']));
    const { call } = tapped(client);
    await settle();
    const [own, denied, ofTap] = link.take('subscribe');
    await link.acknowledge(own, ofTap);
    await link.send({ type: 'suback', packetId: denied.packetId, reasonCodes: [0x87] });
    if (state === 'closed') call.value.close();
    await link.send(message(1, { properties: naming(wide, { identifiers: own.properties }) }));
    expect([other.numbers, acks(link)]).toEqual([[1], []]);
    const again = loop((await subscribed(client, link, 'a')).subscription);
    await settle();
    expect([again.numbers, acks(link)]).toEqual([[1], [1]]);
  },
);

test("an earlier process's backlog outlives a tap on its filter, though another filter that it names is unsubscribed", async () => {
  const properties = naming({ identifiers: await leftBehind('a') }, { identifiers: await leftBehind('#') });
  const { client, link } = await connected({}, INHERITED);
  serve(link, { had: true });
  await link.send(message(1, { properties }));
  await client.unsubscribe('#');
  tapped(client);
  await advance(1000);
  expect(acks(link)).toEqual([]);
  const reader = loop(await client.subscribe('a'));
  await settle();
  expect(reader.numbers).toEqual([1]);
});

test.each([0, 1])(
  "what an overlapping subscription has had at QoS %i is kept for an earlier process's",
  async (qos) => {
    const identifiers = await leftBehind('a');
    const { broker, client, link } = await connected({}, INHERITED);
    const wide = await subscribed(client, link, '#');
    const other = loop(wide.subscription);
    serve(link, { had: true });
    tapped(client);
    await advance(1000);
    await link.send(message(1, { qos, properties: naming(wide, { identifiers }) }));
    expect([other.numbers, acks(link).length]).toEqual([[1], qos]);
    const reader = loop(await client.subscribe('a'));
    await advance(700_000);
    expect([other.numbers, reader.numbers, dropped(broker)]).toEqual([[1], [1], []]);
  },
);

test("a tap at QoS 1 neither swallows nor delays an earlier process's messages that another tap sees", async () => {
  const [wide, narrow] = [await leftBehind('#'), await leftBehind('a')];
  const { client, link } = await connected({}, INHERITED);
  serve(link, { had: true });
  await link.send(message(1, { properties: wide }));
  track(tap(client, '#', () => {}));
  tapped(client, { qos: 1 });
  await advance(1000);
  await link.send(message(2, { properties: naming({ identifiers: wide }, { identifiers: narrow }) }));
  const reader = loop(client);
  await settle();
  expect(reader.numbers).toEqual([1, 2]);
});

test('a tap on a filter with a dot does not hear the topic with a slash, which a subscription brings', async () => {
  const { client, link } = await connected();
  const { identifiers: properties } = await subscribed(client, link, '#');
  const seen = [];
  serve(link);
  await tap(client, 'a.b', ({ topic }) => seen.push(topic));
  await link.send(message(1, { topic: 'a/b', properties }));
  expect(seen).toEqual([]);
});

test('a listen() that is aborted before its SUBACK leaves nothing waiting beside a tap', async () => {
  const { broker, client, link } = await connected();
  const stop = new AbortController();
  tapped(client);
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  track(client.listen('a', () => {}, { signal: stop.signal }));
  await settle();
  const [packet] = link.take('subscribe');
  stop.abort();
  await link.acknowledge(packet);
  await link.send(message(1, { properties: packet.properties }));
  expect([acks(link), dropped(broker)]).toEqual([[1], []]);
});

test('a client with verbatim has no taps, since it keeps no record of its filters', async () => {
  const { client, link } = await connected({ verbatim: true });
  const { call } = tapped(client);
  await settle();
  expect([call.error, asked(link)]).toMatchObject([
    { code: 'invalid-argument', message: expect.stringContaining('verbatim') },
    [],
  ]);
});

describe('beside a drain', () => {
  async function tappedSubscription() {
    const { broker, client, link } = await connected();
    const { subscription } = await subscribed(client, link, 'a');
    serve(link);
    tapped(client, { qos: 1 });
    await settle();
    return { broker, client, link, subscription };
  }

  async function abortDrain(subscription) {
    const stop = new AbortController();
    track(subscription.drain({ signal: stop.signal }));
    await settle();
    stop.abort();
    await settle();
  }

  test('the subscription still gets what the broker had queued for it', async () => {
    const { link, subscription } = await tappedSubscription();
    const reader = loop(subscription);
    const draining = track(subscription.drain());
    await link.send(...messages(1, 2));
    await advance(1000);
    expect([reader.numbers, acks(link), draining.state]).toEqual([[1, 2], [1, 2], 'resolved']);
    expect(asked(link)).not.toContain('end');
  });

  test('a tap acknowledges none of the backlog of one that was aborted', async () => {
    const { client, link, subscription } = await tappedSubscription();
    void loop(await client.subscribe('b'));
    await advance(120_000);
    await link.send(message(1));
    await abortDrain(subscription);
    await link.send(message(2));
    await advance(120_000);
    expect(acks(link)).toEqual([]);
    const reader = loop(await client.subscribe('a'));
    await settle();
    expect([reader.numbers, acks(link)]).toEqual([range(1, 2), range(1, 2)]);
  });

  test('a tap that opens after the abort acknowledges none of what the broker still sends', async () => {
    const { client, link } = await connected();
    const { subscription } = await subscribed(client, link, 'a');
    const properties = { subscriptionIdentifiers: sent(link, 'subscribe')[0].properties.subscriptionIdentifiers };
    serve(link);
    await link.send(message(1, { properties }));
    await abortDrain(subscription);
    tapped(client, { qos: 1 });
    await settle();
    await link.send(message(2, { properties }));
    await advance(120_000);
    expect(acks(link)).toEqual([]);
    const reader = loop(await client.subscribe('a'));
    await settle();
    expect(reader.numbers).toEqual([1, 2]);
  });

  test.each([0, 1])('a tap that comes and goes leaves what an aborted one has left at QoS %i', async (qos) => {
    const { client, link } = await connected();
    const { subscription } = await subscribed(client, link, 'a');
    serve(link);
    await link.send(message(1, { qos }));
    await abortDrain(subscription);
    const { call } = tapped(client, { qos: 1 });
    await settle();
    call.value.close();
    await settle();
    const reader = loop(await client.subscribe('a'));
    await settle();
    expect(reader.numbers).toEqual([1]);
  });
});
