import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { advance, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, listening, loop, message, messages, range, sent } from './support.js';

useVirtualTime();

const unsubscribed = (link) => sent(link, 'unsubscribe').flatMap(({ filters }) => filters);

async function answerUnsubscribe(link) {
  await settle();
  await link.acknowledge(...link.take('unsubscribe'));
}

/** A broker that has queued these messages, and keeps `window` of them unacknowledged. */
function serve(link, queue, window) {
  link.onPacket = ({ type, packetId }) => {
    if (type === 'unsubscribe') link.write({ type: 'unsuback', packetId, reasonCodes: [0] });
    if (type === 'pubrec') link.write({ type: 'pubrel', packetId });
    if ((type === 'puback' || type === 'pubcomp') && queue.length > 0) link.write(queue.shift());
  };
  return link.send(...queue.splice(0, window));
}

test('it leaves at the broker, hands over what has come and what still comes, and then ends its readers', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  await link.send(message(3));
  await advance(1000);
  expect([unsubscribed(link), draining.state, acks(link)]).toEqual([['a'], 'pending', []]);
  const reader = loop(subscription);
  await advance(1000);
  expect([reader.numbers, acks(link), dropped(broker)]).toEqual([[1, 2, 3], [1, 2, 3], []]);
  expect([draining.state, reader.outcome.state]).toEqual(['resolved', 'resolved']);
});

test.each(['manual', 'on-arrival'])(
  'it waits for retries with ack: %s, though nothing awaits an answer',
  async (ack) => {
    const { broker, link, subscription } = await listening({ ack });
    let attempts = 0;
    const handler = () => {
      if (++attempts < 3) throw new Error('not yet');
    };
    track(subscription.forEach(handler, { retry: { attempts: 3, minDelayMs: 2000 } }));
    await link.send(message(1, { qos: 0 }));
    const draining = track(subscription.drain());
    await answerUnsubscribe(link);
    await advance(20_000);
    expect([attempts, draining.state, dropped(broker)]).toEqual([3, 'resolved', []]);
  },
);

test.each([0, 1, 2])('it waits for a handler that is running, and for its retries, at QoS %i', async (qos) => {
  const { link, subscription } = await listening();
  const held = heldHandler();
  const reading = track(subscription.forEach(held.handle, { retry: { attempts: 2 } }));
  await link.send(message(1, { qos, packetId: qos && 1 }));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  held.fail(1, new Error('once'));
  await advance(2000);
  expect([held.started, draining.state]).toEqual([[1, 1], 'pending']);
  held.finish(1);
  await advance(1000);
  expect([draining.state, reading.state]).toEqual(['resolved', 'resolved']);
});

test("with ack: 'manual', it waits for ack(), which QoS 0 does not need", async () => {
  const { link, subscription } = await listening({}, { ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1, { qos: 0, packetId: 0 }), message(2));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  await advance(1000);
  expect(draining.state).toBe('pending');
  reader.messages[1].ack();
  await advance(1000);
  expect(draining.state).toBe('resolved');
});

test.each([1, 2])("it gets its messages from behind another subscription's slow backlog, at QoS %i", async (qos) => {
  const { client, link, subscription } = await listening();
  const other = await subscribed(client, link, 'b');
  loop(other.subscription, () => new Promise((resolve) => setTimeout(resolve, 400)));
  const reader = loop(subscription);
  await serve(link, [...messages(1, 10, { topic: 'b', qos }), message(11, { qos })], 2);
  const draining = track(subscription.drain());
  await advance(3000);
  expect([reader.numbers, draining.state]).toEqual([[], 'pending']);
  await advance(2000);
  expect([reader.numbers, draining.state]).toEqual([[11], 'resolved']);
});

test('the live messages of another subscription do not keep it waiting', async () => {
  const { client, link, subscription } = await listening();
  loop((await subscribed(client, link, 'b')).subscription, () => new Promise((resolve) => setTimeout(resolve, 15)));
  loop(subscription);
  await link.send(...messages(1, 5));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  for (const number of range(6, 40)) {
    await link.send(message(number, { topic: 'b' }));
    await advance(15);
  }
  expect(draining.state).toBe('resolved');
});

test('nor do they on a slow link, where some are always under way', async () => {
  const { client, link, subscription } = await listening();
  loop((await subscribed(client, link, 'b')).subscription);
  loop(subscription);
  link.answersPings = false;
  link.onPacket = ({ type }) => type === 'pingreq' && setTimeout(() => link.write({ type: 'pingresp' }), 80);
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  for (const number of range(1, 100)) {
    await link.send(message(number, { topic: 'b' }));
    await advance(17);
  }
  expect(draining.state).toBe('resolved');
});

test('it resolves only once the broker has read the last acknowledgement', async () => {
  const { link, subscription } = await listening();
  loop(subscription);
  link.answersPings = false;
  await link.send(message(1));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  await advance(1000);
  expect([link.packets.at(-1).type, draining.state]).toEqual(['pingreq', 'pending']);
  await link.send({ type: 'pingresp' });
  expect(draining.state).toBe('resolved');
});

test('what a full inbox has left with the broker is fetched first', async () => {
  const { broker, client, link, subscription } = await listening({ inbox: { maxMessages: 2 } });
  const draining = track(subscription.drain());
  await settle();
  await link.send(...messages(1, 8));
  await answerUnsubscribe(link);
  const reader = loop(subscription);
  await advance(200);
  const next = await broker.accept({ sessionPresent: true });
  expect(draining.state).toBe('pending');
  next.acknowledgeAll();
  await next.acknowledge(...next.take());
  await next.send(...messages(5, 8));
  await advance(2000);
  expect([reader.numbers, draining.state, client.stats().dropped]).toEqual([range(1, 8), 'resolved', 0]);
});

describe('across an outage', () => {
  test('it waits, does not subscribe again, and handles what the session had kept', async () => {
    const { broker, link, subscription } = await listening();
    const reader = loop(subscription);
    broker.down.add('a');
    await link.cut();
    const draining = track(subscription.drain());
    await advance(10_000);
    expect(draining.state).toBe('pending');
    broker.down.clear();
    const next = await broker.accept({ sessionPresent: true });
    await serve(next, messages(1, 5), 2);
    await advance(1000);
    expect([sent(next, 'subscribe'), unsubscribed(next)]).toEqual([[], ['a']]);
    expect([reader.numbers, draining.state]).toEqual([range(1, 5), 'resolved']);
  });

  test('it also leaves at another broker, which may have an older session', async () => {
    const { broker, link, subscription } = await listening({ brokers: ['mqtt://a', 'mqtt://b'] });
    await link.send(message(1));
    void track(subscription.drain());
    await answerUnsubscribe(link);
    broker.down.add('a');
    const next = await broker.reconnect();
    await advance(100);
    expect([next.host, sent(next, 'subscribe'), unsubscribed(next)]).toEqual(['b', [], ['a']]);
  });
});

test('a filter that another subscription has stays at the broker', async () => {
  const { client, link, subscription } = await listening();
  const stays = loop((await subscribed(client, link, 'a')).subscription);
  await link.send(message(1));
  const draining = track(subscription.drain());
  const reader = loop(subscription);
  await link.send(message(2));
  await advance(1000);
  expect([reader.numbers, stays.numbers, unsubscribed(link), draining.state]).toEqual([[1], [1, 2], [], 'resolved']);
});

test('two subscriptions to one filter that drain together leave it at the broker', async () => {
  const { client, link, subscription } = await listening();
  const both = [subscription, (await subscribed(client, link, 'a')).subscription];
  const draining = track(Promise.all(both.map((one) => one.drain())));
  await answerUnsubscribe(link);
  await advance(1000);
  expect([unsubscribed(link), draining.state]).toEqual([['a'], 'resolved']);
});

test('a message that comes after all is not discarded in silence', async () => {
  const { broker, client, link, subscription, identifiers } = await listening();
  void subscription.drain();
  await answerUnsubscribe(link);
  await advance(1000);
  await link.send(message(1, { properties: identifiers }));
  await client.close({ endSession: true });
  expect([acks(link), dropped(broker)]).toEqual([[], [[1, 'closed']]]);
});

describe('an abort', () => {
  async function aborted() {
    const setup = await listening();
    const held = heldHandler();
    const reading = track(setup.subscription.forEach(held.handle, { retry: { attempts: Infinity } }));
    await setup.link.send(...messages(1, 3, { properties: setup.identifiers }));
    const controller = new AbortController();
    const drains = [setup.subscription.drain({ signal: controller.signal }), setup.subscription.drain()].map(track);
    await answerUnsubscribe(setup.link);
    controller.abort();
    await settle();
    return { ...setup, held, reading, drains };
  }

  test('rejects each drain, ends the readers, and leaves the rest unacknowledged', async () => {
    const { broker, client, link, held, reading, drains } = await aborted();
    held.finish(1);
    await advance(1000);
    await client.close();
    expect(drains.map(({ error }) => error.code)).toEqual(['aborted', 'aborted']);
    expect([held.started, acks(link), reading.state, dropped(broker)]).toEqual([[1], [1], 'resolved', []]);
  });

  test('leaves a message whose handler then fails, with the rest, to the next subscription', async () => {
    const { client, link, held } = await aborted();
    held.fail(1, new Error('down'));
    await advance(1000);
    expect(acks(link)).toEqual([]);
    const next = loop((await subscribed(client, link, 'a')).subscription);
    await settle();
    expect([next.numbers, acks(link)]).toEqual([
      [1, 2, 3],
      [1, 2, 3],
    ]);
  });

  test('leaves the rest unacknowledged however long the last handler takes', async () => {
    const { broker, client, link, held } = await aborted();
    await advance(35_000);
    held.finish(1);
    await advance(1000);
    await client.close();
    expect([acks(link), dropped(broker)]).toEqual([[1], []]);
  });

  test('before the call changes nothing', async () => {
    const { link, subscription } = await listening();
    await expect(subscription.drain({ signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'aborted' });
    await link.send(message(1));
    expect([unsubscribed(link), (await subscription.receive()).text()]).toEqual([[], '1']);
  });
});

test("it rejects with the broker's refusal to unsubscribe", async () => {
  const { link, subscription } = await listening();
  const draining = track(subscription.drain());
  await settle();
  await link.send({ type: 'unsuback', packetId: link.take('unsubscribe')[0].packetId, reasonCodes: [0x87] });
  expect(draining.error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
});

test("close() rejects it with 'closed', and acknowledges nothing", async () => {
  const { client, link, subscription } = await listening();
  await link.send(message(1));
  const draining = track(subscription.drain());
  await client.close();
  await settle();
  expect([draining.error.code, acks(link)]).toEqual(['closed', []]);
});

test('unsubscribe() ends it, and there is nothing to drain after that', async () => {
  const { link, subscription } = await listening();
  link.acknowledgeAll();
  await link.send(message(1));
  const draining = subscription.drain();
  await subscription.unsubscribe();
  await expect(Promise.all([draining, subscription.drain()])).resolves.toHaveLength(2);
});

test('a batch that is not full does not wait out its time', async () => {
  const { link, subscription } = await listening();
  void subscription.forEachBatch(() => {}, { maxMessages: 100, maxWaitMs: 60_000 });
  await link.send(...messages(1, 3));
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  await advance(1000);
  expect([acks(link), draining.state]).toEqual([[1, 2, 3], 'resolved']);
});

describe('on MQTT 3.1.1, where an UNSUBSCRIBE may discard the backlog,', () => {
  const slowly = () => new Promise((resolve) => setTimeout(resolve, 100));

  async function serveUntilUnsubscribe(link, total, window) {
    const queue = messages(1, total);
    await serve(link, queue, window);
    const { onPacket } = link;
    link.onPacket = (packet) => (packet.type === 'unsubscribe' && queue.splice(0), onPacket(packet));
  }

  /** Drains a loop that takes `workMs` for each message, under 15 bursts. Returns the filters that it has left by then. */
  async function leftUnderBursts({ size, everyMs, workMs }) {
    const { link, subscription } = await listening({ protocolVersion: 4 });
    loop(subscription, () => new Promise((resolve) => setTimeout(resolve, workMs)));
    track(subscription.drain());
    for (const burst of range(0, 14)) {
      await link.send(...messages(burst * size + 1, burst * size + size));
      await advance(everyMs);
    }
    return unsubscribed(link);
  }

  test('it works that off first', async () => {
    const { link, subscription } = await listening({ protocolVersion: 4 });
    await serveUntilUnsubscribe(link, 50, 10);
    const reader = loop(subscription, slowly);
    const draining = track(subscription.drain());
    await advance(7000);
    expect([draining.state, reader.numbers, unsubscribed(link)]).toEqual(['resolved', range(1, 50), ['a']]);
  });

  test('steady traffic with which its reader keeps up does not hold it back', async () => {
    const { link, subscription } = await listening({ protocolVersion: 4 });
    loop(subscription);
    track(subscription.drain());
    for (const number of range(1, 110)) await link.send(message(number)).then(() => advance(20));
    expect(unsubscribed(link)).toEqual(['a']);
  });

  const workers = {
    'concurrent handlers': (subscription, size, work) => subscription.forEach(work, { concurrency: size }),
    batches: (subscription, size, work) => subscription.forEachBatch(work, { maxMessages: size }),
  };

  test.each(Object.keys(workers))('nor does traffic that keeps its %s busy', async (kind) => {
    const { link, subscription } = await listening({ protocolVersion: 4 });
    track(workers[kind](subscription, 16, slowly));
    track(subscription.drain());
    for (const number of range(1, 120)) await link.send(message(number)).then(() => advance(20));
    expect(unsubscribed(link)).toEqual(['a']);
  });

  test('nor do bursts that its reader soon works off', async () => {
    expect(await leftUnderBursts({ size: 3, everyMs: 170, workMs: 30 })).toEqual(['a']);
  });

  test('a backlog that comes a window at a time is no such burst', async () => {
    expect(await leftUnderBursts({ size: 200, everyMs: 300, workMs: 1 })).toEqual([]);
  });

  test.each(Object.keys(workers).flatMap((kind) => [8, 500].map((size) => [kind, size])))(
    'its %s, of %i, work off a backlog first',
    async (kind, size) => {
      const { link, subscription } = await listening({ protocolVersion: 4 });
      const total = size * 30;
      await serveUntilUnsubscribe(link, total, Math.min(size + 2, 100));
      track(workers[kind](subscription, size, slowly));
      const draining = track(subscription.drain());
      await advance(20_000);
      expect([draining.state, acks(link).length, unsubscribed(link)]).toEqual(['resolved', total, ['a']]);
    },
  );

  test('an abort before then acknowledges nothing, however long the subscription has been read', async () => {
    const { client, link, subscription } = await listening({ protocolVersion: 4 });
    await link.send(...messages(1, 5));
    await subscription.receive();
    const stop = new AbortController();
    track(subscription.drain({ signal: stop.signal }));
    await advance(120_000);
    const before = acks(link);
    stop.abort();
    await advance(1000);
    await client.close();
    expect([unsubscribed(link), acks(link)]).toEqual([[], before]);
  });

  test('an abort before then leaves the filter with the broker', async () => {
    const { client, link, subscription } = await listening({ protocolVersion: 4 });
    await link.send(...messages(1, 5));
    const stop = new AbortController();
    track(subscription.drain({ signal: stop.signal }));
    await advance(1000);
    stop.abort();
    await client.close();
    expect([unsubscribed(link), acks(link)]).toEqual([[], []]);
  });
});

test('with a store, a ping that passes the PUBCOMPs of a stalled link does not end it', async () => {
  const database = new MemoryLevel();
  const { link, subscription } = await listening({ store: levelStore(database) });
  const reader = loop(subscription);
  const draining = track(subscription.drain());
  await answerUnsubscribe(link);
  link.answersPings = false;
  await link.send(...messages(1, 2, { qos: 2 }));
  await advance(1000);
  const batch = database._batch.bind(database);
  database._batch = (...given) => new Promise((resolve) => setTimeout(resolve, 500)).then(() => batch(...given));
  const queue = messages(3, 4, { qos: 2 });
  link.onPacket = ({ type, packetId }) => {
    if (type === 'pingreq') link.write({ type: 'pingresp' });
    if (type === 'pubrec') link.write({ type: 'pubrel', packetId });
    if (type === 'pubcomp' && queue.length > 0) setTimeout(() => link.write(queue.shift()), 10);
  };
  await link.send({ type: 'pubrel', packetId: 1 }, { type: 'pubrel', packetId: 2 }, { type: 'pingresp' });
  await advance(5000);
  expect([reader.numbers, draining.state]).toEqual([range(1, 4), 'resolved']);
});
