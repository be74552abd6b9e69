import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { Router } from '../../../src/session/inbound/router.js';
import { levelStore } from '../../../src/store/index.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import {
  acks,
  dropped,
  leftBehind,
  listening,
  loop,
  message,
  messages,
  naming,
  NO_IDENTIFIERS,
  range,
  sent,
} from './support.js';

useVirtualTime();

const RESUMED = { sessionPresent: true };

describe('after a restart, a backlog whose subscription is made late', () => {
  const backlogs = {
    'a copy for each filter': (wide, narrow) =>
      range(1, 3).flatMap((n) => [
        message(n, { properties: wide }),
        message(n, { packetId: 10 + n, properties: narrow }),
      ]),
    'one copy for both': (wide, narrow) =>
      messages(1, 3, { properties: naming({ identifiers: wide }, { identifiers: narrow }) }),
  };

  describe.each(Object.keys(backlogs))('with %s', (name) => {
    test.each(['before', 'after'])('waits for it, when it comes %s an overlapping one is read', async (when) => {
      const backlog = backlogs[name](await leftBehind('#'), await leftBehind('a'));
      const { broker, client, link } = await connected({}, RESUMED);
      if (when === 'before') await link.send(...backlog);
      const logger = loop((await subscribed(client, link, '#')).subscription);
      if (when === 'after') await link.send(...backlog);
      await advance(20_000);
      expect(acks(link).length).toBeLessThan(2);

      const jobs = loop((await subscribed(client, link, 'a')).subscription);
      await advance(60_000);
      expect([logger.numbers, jobs.numbers]).toEqual([range(1, 3), range(1, 3)]);
      expect([acks(link), broker.warnings]).toEqual([backlog.map(({ packetId }) => packetId), []]);
    });
  });

  test('gets the whole of holdUnclaimedMs, though other subscriptions have been read for longer', async () => {
    const properties = await leftBehind('a');
    const { broker, client, link } = await connected({}, RESUMED);
    loop((await subscribed(client, link, 'b')).subscription);
    await advance(100_000);
    await link.send(message(1, { properties }));
    await advance(29_999);
    expect([acks(link), dropped(broker)]).toEqual([[], []]);
    await advance(1);
    expect([acks(link), dropped(broker)]).toEqual([[1], []]);
    await advance(600_000);
    expect(dropped(broker)).toEqual([[1, 'unclaimed']]);
  });

  test("is not acknowledged meanwhile, even with ack: 'on-arrival'", async () => {
    const properties = await leftBehind('a');
    const { client, link } = await connected({ ack: 'on-arrival' }, RESUMED);
    loop((await subscribed(client, link, '#')).subscription);
    await link.send(message(1, { properties }));
    expect(acks(link)).toEqual([]);
  });

  test('is discarded when the program unsubscribes from its filter', async () => {
    const properties = await leftBehind('a');
    const { broker, client, link } = await connected({}, RESUMED);
    const logger = loop((await subscribed(client, link, '#')).subscription);
    await link.send(message(1, { properties }));
    track(client.unsubscribe('a'));
    await settle();
    expect([logger.numbers, acks(link), dropped(broker)]).toEqual([[], [1], []]);
  });
});

describe.each([
  ['with identifiers', RESUMED],
  ['without identifiers', { ...RESUMED, ...NO_IDENTIFIERS }],
])('the messages of a subscribe() that failed, %s,', (_, connack) => {
  const failures = {
    aborted: (stop) => stop.abort(),
    'refused for another of its filters': (_stop, link, packets) => {
      const grant = ({ filter }) => (filter === 'a' ? 1 : 0x87);
      return link.send(
        ...packets.map(({ packetId, filters }) => ({ type: 'suback', packetId, reasonCodes: filters.map(grant) })),
      );
    },
  };

  async function failed(name, overlapping) {
    const setup = await connected({}, connack);
    const { client, link } = setup;
    if (overlapping) loop((await subscribed(client, link, overlapping)).subscription);
    const stop = new AbortController();
    const call = track(client.subscribe(['a', 'b'], { signal: stop.signal }));
    await settle();
    const packets = link.take('subscribe');
    const properties = { subscriptionIdentifiers: packets[0].properties.subscriptionIdentifiers };
    await link.send(message(1, { properties }));
    await failures[name](stop, link, packets);
    await link.send(message(2, { properties }));
    await link.acknowledge(...packets, ...link.take());
    await link.send(message(3, { properties }));
    expect(call.state).toBe('rejected');
    return setup;
  }

  test.each(
    Object.keys(failures).flatMap((name) => [
      [name, undefined],
      [name, '#'],
    ]),
  )('as it was %s, wait for the next try (beside a reader of %s)', async (name, overlapping) => {
    const { broker, client, link } = await failed(name, overlapping);
    await advance(10_000);
    expect(acks(link)).toEqual([]);
    const reader = loop((await subscribed(client, link, 'a')).subscription);
    await settle();
    expect([reader.numbers, acks(link), dropped(broker)]).toEqual([range(1, 3), range(1, 3), []]);
  });

  test('are let go at once by client.unsubscribe()', async () => {
    const { broker, client, link } = await failed('aborted', '#');
    void client.unsubscribe('a');
    await settle();
    await link.acknowledge(...link.take('unsubscribe'));
    expect([acks(link), dropped(broker)]).toEqual([range(1, 3), []]);
  });

  test('are reported if there is no next try', async () => {
    const { broker, link } = await failed('aborted', 'elsewhere');
    await advance(630_000);
    expect([acks(link), dropped(broker)]).toEqual([range(1, 3), range(1, 3).map((n) => [n, 'unclaimed'])]);
  });
});

describe.each(['aborted', 'refused for another of its filters'])('a subscribe() that is %s', (failure) => {
  async function failed(connack) {
    const { client, link } = await connected({ clientId: 'worker' }, connack);
    const stop = new AbortController();
    const call = track(client.subscribe(['a', 'b'], { signal: stop.signal }));
    await settle();
    if (failure === 'aborted') stop.abort();
    const answer = ({ packetId }, index) => ({ type: 'suback', packetId, reasonCodes: [index === 0 ? 1 : 0x87] });
    await link.send(...link.take('subscribe').map(answer));
    expect(call.state).toBe('rejected');
    link.acknowledgeAll();
    return { client, link };
  }
  const endsA = (link) => sent(link, 'unsubscribe').some(({ filters }) => filters.includes('a'));

  test('leaves its filter in a session that an earlier process began, so that messages go on queueing', async () => {
    const { client, link } = await failed(RESUMED);
    await advance(60_000);
    await client.close();
    expect(endsA(link)).toBe(false);
  });

  test('has it ended there by client.unsubscribe()', async () => {
    const { client, link } = await failed(RESUMED);
    await client.unsubscribe('a');
    expect(endsA(link)).toBe(true);
  });

  test('takes it back in a session of its own', async () => {
    const { link } = await failed({});
    expect(endsA(link)).toBe(true);
  });
});

test.each(['refused', 'aborted before it left'])(
  'without identifiers, a subscribe() that is %s holds up no other subscription',
  async (failure) => {
    const { client, link } = await connected({}, NO_IDENTIFIERS);
    const reader = loop((await subscribed(client, link, 'a')).subscription);
    const stop = new AbortController();
    const call = track(client.subscribe('#', { signal: stop.signal }));
    if (failure !== 'refused') stop.abort();
    await settle();
    const refusals = link.take('subscribe').map(({ packetId }) => ({ type: 'suback', packetId, reasonCodes: [0x87] }));

    await link.send(message(1));
    await link.send(...refusals, message(2));

    expect([call.state, reader.numbers, acks(link)]).toEqual(['rejected', [1, 2], [1, 2]]);
  },
);

test.each(['', '/#'])(
  'each of many subscribe() calls over a backlog looks only at its own messages (%s)',
  async (end) => {
    const { client, link } = await connected({}, RESUMED);
    await link.send(...range(1, 300).map((n) => message(n, { topic: `devices/${n}` })));
    link.acknowledgeAll();
    const route = jest.spyOn(Router.prototype, 'route');
    for (const n of range(1, 300)) {
      const subscription = await client.subscribe(`devices/${n}${end}`);
      expect((await subscription.receive()).json()).toBe(n);
    }
    expect(route).toHaveBeenCalledTimes(300);
    route.mockRestore();
  },
);

test('a failed subscribe() that took two copies for one leaves the message to each of its filters', async () => {
  const [wide, narrow] = [await leftBehind('+'), await leftBehind('a')];
  const { client, link } = await connected();
  const other = loop((await subscribed(client, link, '+')).subscription);
  const giveUp = new AbortController();
  track(client.subscribe(['+', 'a'], { signal: giveUp.signal }));
  await link.send(message(1, { properties: wide }), message(1, { packetId: 2, properties: narrow }));
  giveUp.abort();
  await settle();
  await link.acknowledge(...link.take('subscribe', 'unsubscribe'));

  const again = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect([other.numbers, again.numbers]).toEqual([[1], [1]]);
});

test('unsubscribing from one filter does not discard a copy that is also for a subscription never made', async () => {
  const [wide, narrow] = [await leftBehind('#'), await leftBehind('a')];
  const { client, link } = await connected({}, { sessionPresent: true });
  track(client.unsubscribe('#'));
  await link.send(message(1, { properties: naming({ identifiers: wide }, { identifiers: narrow }) }));
  await link.acknowledge(...link.take('unsubscribe'));
  await advance(31_000);

  const reader = loop(client);
  await settle();

  expect(reader.numbers).toEqual([1]);
});

test('a copy stays kept for a late subscription when the other that it is for unsubscribes', async () => {
  const wide = await leftBehind('#');
  const { client, link, subscription, identifiers } = await listening({}, {}, { sessionPresent: true });
  await link.send(message(1, { properties: naming({ identifiers: wide }, { identifiers }) }));
  track(subscription.unsubscribe());
  await settle();
  await link.acknowledge(...link.take('unsubscribe'));

  const calling = client.subscribe('#');
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const late = loop(await calling);
  await settle();

  expect(late.numbers).toEqual([1]);
});

test('a second QoS 2 copy is not stored as finished before the first is', async () => {
  const db = new MemoryLevel();
  const [wide, narrow] = [await leftBehind('#'), await leftBehind('a')];
  const second = message(1, { qos: 2, packetId: 2, properties: wide });
  const first = await connected({ store: levelStore(db) });
  track(first.client.subscribe(['a', '#']));
  await settle();
  await first.link.acknowledge(...first.link.take('subscribe'));
  await first.link.send(message(1, { qos: 2, properties: narrow }), second);
  void first.client.close();
  await advance(1000);

  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  const reader = loop((await subscribed(client, link, '#')).subscription);
  await link.send({ ...second, dup: true });

  expect(reader.numbers).toEqual([1]);
});

test('a backlog is given to the filters of one subscribe() in its order', async () => {
  const [wide, narrow] = [await leftBehind('+'), await leftBehind('a')];
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { topic: 'b', properties: wide }), message(2, { properties: narrow }));
  await link.send(message(2, { packetId: 3, properties: wide }));
  const calling = client.subscribe(['a', '+']);
  await settle();
  await link.acknowledge(...link.take('subscribe'));

  const reader = loop(await calling);
  await settle();

  expect(reader.numbers).toEqual([1, 2]);
});

test('a copy that a refused subscribe() passes on is not acknowledged while only a later copy waits to be read', async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { properties: first }), message(1, { packetId: 2, properties: second }));
  const [refused, both] = [track(client.subscribe('a')), track(client.subscribe(['a', 'a/#']))];
  await settle();
  const [{ packetId }, ...others] = link.take('subscribe');

  await link.send({ type: 'suback', packetId, reasonCodes: [0x97] });
  await link.acknowledge(...others);
  const early = acks(link);
  const reader = loop(both.value);
  await settle();

  expect([refused.state, early]).toEqual(['rejected', []]);
  expect([reader.numbers, acks(link)]).toEqual([[1], [1, 2]]);
});

test('a copy that was acknowledged on arrival does not stand for one that a manual subscription is sent', async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({}, { sessionPresent: true });
  track(client.subscribe('a', { ack: 'on-arrival' }));
  await settle();
  await link.send(message(1, { properties: first }));
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x80] });

  await subscribed(client, link, ['a', 'a/#'], { ack: 'manual' });
  await link.send(message(1, { packetId: 2, properties: second }));

  expect(acks(link)).toEqual([1]);
});

test("a backlog is acknowledged as its subscription says, though the client's mode is 'on-arrival'", async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({ ack: 'on-arrival' }, { sessionPresent: true });
  await link.send(message(1, { properties: first }), message(1, { packetId: 2, properties: second }));
  await advance(100);

  const { subscription } = await subscribed(client, link, ['a', 'a/#'], { ack: 'manual' });
  const reader = loop(subscription);
  await advance(100);
  const early = acks(link);
  reader.messages[0].ack();
  await advance(100);

  expect([reader.numbers, early, acks(link)]).toEqual([[1], [], [1, 2]]);
});

test("a backlog goes back to the client's stream, in its order, when the only subscribe() that matched it fails", async () => {
  const properties = await leftBehind('a');
  const { client, link } = await connected({}, RESUMED);
  await link.send(message(1, { properties }));
  const stop = new AbortController();
  track(client.subscribe('#', { signal: stop.signal }));
  await settle();
  stop.abort();

  const rest = loop(client);
  await link.send(message(2, { properties }));

  expect(rest.numbers).toEqual([1, 2]);
});
