/** A `for await` that is left with a message in hand, by a throw, a `break` or a `return`. */
import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, leftBehind, listening, loop, message, messages, naming } from './support.js';

useVirtualTime();

function fail() {
  throw new Error('the order could not be saved');
}

const numberOf = (received) => Number(received.text());
const advice = (broker) => broker.warnings.filter((words) => words.includes('ack()') && words.includes('receive()'));

describe('the message over which a loop threw', () => {
  test.each([
    ['a loop', (source, note) => loop(source, note)],
    ['forEach', (source, note) => source.forEach(note)],
    ['a keyed forEach', (source, note) => source.forEach(note, { key: ({ topic }) => topic, concurrency: 2 })],
    ['forEachBatch', (source, note) => source.forEachBatch((batch) => batch.forEach(note))],
    ['receive()', async (source, note) => [await source.receive(), await source.receive()].forEach(note)],
  ])('is the first that %s gets', async (_, read) => {
    const { link, subscription } = await listening();
    await link.send(...messages(1, 2));
    loop(subscription, fail);
    await settle();
    const numbers = [];

    void read(subscription, (received) => void numbers.push(numberOf(received)));
    await advance(5000);

    expect(numbers).toEqual([1, 2]);
    expect(acks(link)).toEqual([1, 2]);
  });

  test.each([
    ['at QoS 0', {}, 0],
    ['at QoS 2', {}, 2],
    ['on MQTT 3.1.1', { protocolVersion: 4 }, 1],
  ])("comes again in the client's own stream, %s", async (_, options, qos) => {
    const { client, link } = await listening(options);
    await link.send(...messages(1, 2, { qos }));
    loop(client, fail);
    await settle();

    const reader = loop(client);
    await advance(5000);

    expect(reader.numbers).toEqual([1, 2]);
    expect(acks(link)).toEqual(qos === 0 ? [] : [1, 2]);
  });

  test('goes to a loop that is already waiting', async () => {
    const { link, subscription } = await listening();
    loop(subscription, fail);
    const other = loop(subscription);

    await link.send(message(1));
    await advance(5000);

    expect([other.numbers, acks(link)]).toEqual([[1], [1]]);
  });

  test('comes once more, not twice, if the broker resends it meanwhile', async () => {
    const { broker, link, subscription } = await listening();
    await link.send(message(1));
    loop(subscription, fail);
    await settle();
    const next = await broker.reconnect();
    await next.send(message(1, { dup: true }));

    const reader = loop(subscription);
    await advance(5000);

    expect([reader.numbers, acks(next)]).toEqual([[1], [1]]);
  });

  test('stays with the broker if the client closes', async () => {
    const { broker, client, link, subscription } = await listening();
    await link.send(...messages(1, 2));
    for (let tries = 0; tries < 2; tries++) {
      loop(subscription, fail);
      await advance(5000);
    }

    await Promise.all([client.close(), advance(1000)]);

    expect([acks(link), dropped(broker)]).toEqual([[], []]);
  });
});

test('a message that keeps being left comes after a growing pause, and the next one pays nothing for it', async () => {
  const { link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const turns = [];
  let isBroken = true;
  const handle = (received) => {
    turns.push({ number: numberOf(received), at: performance.now() });
    if (isBroken) fail();
  };
  track(
    (async () => {
      while (isBroken && turns.length < 200) {
        await (async () => {
          for await (const received of subscription) handle(received);
        })().catch(() => {});
      }
    })(),
  );

  await advance(20_000);
  const pauses = turns.slice(1).map(({ at }, index) => at - turns[index].at);
  const early = acks(link);
  isBroken = false;
  await advance(60_000);

  expect(early).toEqual([]);
  expect(pauses.length).toBeLessThan(50);
  expect(pauses.at(-1)).toBeGreaterThan(4 * Math.max(pauses[1], 1));
  expect(turns.map(({ number }) => number).indexOf(2)).toBe(turns.length - 1);
  expect([turns.at(-1).at - turns.at(-2).at, acks(link)]).toEqual([0, [1, 2]]);
});

test('a break without ack() repeats its message, and one warning names ack() and receive()', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const numbers = [];

  for (let loops = 0; loops < 3; loops++) {
    const reader = loop(subscription, () => 'break');
    await advance(5000);
    numbers.push(...reader.numbers);
  }

  expect([numbers, acks(link)]).toEqual([[1, 1, 1], []]);
  expect(advice(broker)).toHaveLength(1);
});

test('a break after ack() repeats nothing, and draws no warning', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(...messages(1, 2));
  loop(subscription, (received) => {
    received.ack();
    return 'break';
  });
  await settle();

  const reader = loop(subscription);
  await settle();

  expect([reader.numbers, acks(link), broker.warnings]).toEqual([[2], [1, 2], []]);
});

test('an ack() after the break still takes the message out', async () => {
  const { link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const first = loop(subscription, () => 'break');
  await settle();

  first.messages[0].ack();
  const second = loop(subscription);
  await settle();

  expect(second.numbers).toEqual([2]);
  expect(acks(link)).toEqual([1, 2]);
});

test("a backlog message with which the client's loop was left goes to the subscription that is made next", async () => {
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1), message(2));
  loop(client, () => 'break');
  await settle();

  const reader = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect([reader.numbers, acks(link)]).toEqual([
    [1, 2],
    [1, 2],
  ]);
});

describe.each([
  ['one message', (one, other) => [message(1, { properties: naming(one, other) })]],
  ['a copy for each', (...both) => both.map((one, n) => message(1, { packetId: n + 1, properties: naming(one) }))],
])("when the client's loop throws over %s of two subscriptions", (_, packetsFor) => {
  async function thrown() {
    const { client, link } = await connected();
    const both = [await subscribed(client, link, 'a'), await subscribed(client, link, '+')];
    const failed = loop(client, fail);
    await link.send(...packetsFor(...both));
    expect([failed.numbers, acks(link)]).toEqual([[1], []]);
    return { client, link, both, failed };
  }

  test('each subscription gets it once it is read', async () => {
    const { link, both } = await thrown();
    const readers = both.map(({ subscription }) => loop(subscription));
    await settle();
    expect([readers.map(({ numbers }) => numbers), acks(link).at(0)]).toEqual([[[1], [1]], 1]);
  });

  test("the client's next loop gets it once", async () => {
    const { client, link } = await thrown();
    const { numbers } = loop(client);
    await advance(1000);
    expect([numbers, acks(link).at(0)]).toEqual([[1], 1]);
  });

  test.each([0, 1])('and has unsubscribed number %i, the other still gets it', async (index) => {
    const { client, link } = await connected();
    const both = [await subscribed(client, link, 'a'), await subscribed(client, link, '+')];
    loop(client, () => (void both[index].subscription.unsubscribe(), fail()));
    await link.send(...packetsFor(...both));
    const { numbers } = loop(both[1 - index].subscription);
    await settle();
    expect(numbers).toEqual([1]);
  });

  test('ack() finishes it for both', async () => {
    const { client, link, failed } = await thrown();
    failed.messages[0].ack();
    const { numbers } = loop(client);
    await advance(1000);
    expect([numbers, acks(link).at(0)]).toEqual([[], 1]);
  });
});

test("copies with which the client's loop was left come once to a subscription that has both filters", async () => {
  const { client, link } = await connected();
  const narrow = await subscribed(client, link, 'a');
  const both = await subscribed(client, link, ['a', '#']);
  loop(client, () => 'break');
  await link.send(...both.packets.map(({ properties }) => message(1, { qos: 0, properties })));
  const readers = [loop(narrow.subscription), loop(both.subscription)];
  await advance(1000);
  expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
});

test("a retained value at which the client's loop was left stays, though a subscription to its filter wants none", async () => {
  const properties = await leftBehind('a');
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { retain: true, properties }));
  loop(client, () => 'break');
  await settle();

  await subscribed(client, link, 'a', { retainHandling: 'never' });
  expect(acks(link)).toEqual([]);
  const next = loop(client);
  await settle();

  expect([next.numbers, acks(link)]).toEqual([[1], [1]]);
});
