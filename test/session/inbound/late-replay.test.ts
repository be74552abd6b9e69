/** The client's own stream reads `#`, and a second subscription's replay comes before anyone knows who will read that. */
import { describe, expect, test } from '@jest/globals';
import { connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, loop, message, messages, naming, range } from './support.js';

useVirtualTime();

const READERS = {
  'a loop': (client) => loop(client).numbers,
  forEach: (client) => handled(client, {}),
  'forEach with keys': (client) => handled(client, { concurrency: 4, key: ({ topic }) => topic }),
};

function handled(client, options) {
  const numbers = [];
  track(client.forEach((received) => void numbers.push(Number(received.text())), options));
  return numbers;
}

/** Leaves a `subscribe()` of `a` unanswered. */
async function subscribing(read, options, subscribeOptions) {
  const { broker, client, link } = await connected(options);
  const first = await subscribed(client, link, '#');
  const numbers = read(client);
  const outcome = client.subscribe('a', subscribeOptions);
  track(outcome);
  await settle();
  const [packet] = link.take('subscribe');
  const second = { identifiers: { subscriptionIdentifiers: packet.properties.subscriptionIdentifiers } };
  const replay = message(1, { retain: true, properties: second.identifiers });
  const live = message(2, { properties: naming(first, second) });
  const suback = (reasonCode) => ({ type: 'suback', packetId: packet.packetId, reasonCodes: [reasonCode] });
  return { broker, client, link, numbers, outcome, first, second, replay, live, suback };
}

describe.each(Object.entries(READERS))('read by %s', (_, read) => {
  test('a live message that comes with the SUBACK does not overtake the replay', async () => {
    const { link, numbers, replay, live, suback } = await subscribing(read);

    await link.send(suback(1), replay, live);
    await settle();

    expect([numbers, acks(link)]).toEqual([range(1, 2), range(1, 2)]);
  });

  test('nor does one that comes before the SUBACK', async () => {
    const { link, numbers, replay, live, suback } = await subscribing(read);

    await link.send(replay, live);
    await link.send(suback(1));
    await settle();

    expect([numbers, acks(link)]).toEqual([range(1, 2), range(1, 2)]);
  });

  test('it goes on once the subscription has a reader of its own', async () => {
    const { link, numbers, outcome, replay, live, suback } = await subscribing(read);
    const own = outcome.then(loop);

    await link.send(suback(1), replay, live);
    await settle();

    expect([numbers, (await own).numbers]).toEqual([[2], [1, 2]]);
  });

  test('it goes on once the subscribe() is aborted', async () => {
    const aborter = new AbortController();
    const { link, numbers, replay, live } = await subscribing(read, {}, { signal: aborter.signal });
    await link.send(replay, live);

    aborter.abort();
    await settle();

    expect(numbers).toContain(2);
  });

  test('it does not wait for a subscription that has had no replay', async () => {
    const { link, numbers, first, second } = await subscribing(read);

    await link.send(...messages(1, 3, { properties: naming(first, second) }));

    expect(numbers).toEqual(range(1, 3));
  });
});

test('a keyed reader whose key is busy waits for the replay too', async () => {
  const handler = heldHandler();
  const read = (client) => track(client.forEach(handler.handle, { concurrency: 4, key: ({ topic }) => topic }));
  const { link, first, replay, live, suback } = await subscribing(read);
  await link.send(...messages(8, 9, { topic: 'b', properties: first.identifiers }));

  await link.send(replay, live);
  expect(handler.started).toEqual([8]);
  await link.send(suback(1));
  handler.open();
  await settle();

  expect(handler.started.filter((number) => number < 8)).toEqual([1, 2]);
});

test('what waits behind the replay stays within the inbox, and none of it is dropped unseen', async () => {
  const options = { inbox: { maxMessages: 4 } };
  const { broker, link, numbers, first, replay, suback } = await subscribing(READERS['a loop'], options);

  await link.send(replay, ...messages(2, 40, { qos: 0, packetId: 0, properties: first.identifiers }), suback(1));
  await settle();

  expect(numbers.length).toBeLessThanOrEqual(10);
  expect([...numbers, ...dropped(broker).map(([number]) => number)].sort((a, b) => a - b)).toEqual(range(1, 40));
});

test.each(['before', 'after'])(
  'a replay that comes %s an abort does not follow newer messages at the next try',
  async (when) => {
    const aborter = new AbortController();
    const { broker, client, link, numbers, first, second, replay, suback } = await subscribing(
      READERS['a loop'],
      {},
      { signal: aborter.signal },
    );
    if (when === 'before') await link.send(replay);
    aborter.abort();
    await link.send(suback(1), ...(when === 'after' ? [replay] : []));
    await link.acknowledge(...link.take('unsubscribe'));
    await link.send(message(2, { properties: first.identifiers }));

    await subscribed(client, link, 'a');
    await link.send(message(3, { retain: true, properties: second.identifiers }));
    await settle();

    expect([numbers, acks(link), dropped(broker)]).toEqual([[2, 3], [1, 2, 3], []]);
  },
);
