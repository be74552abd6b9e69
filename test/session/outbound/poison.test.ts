import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { encodePacket } from '../../../src/wire/packet-buffer.js';
import { publishAll, range, runUntil, seedRandom, states, types } from '../../connection/script.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
  usualAnswer,
} from '../../support/scripted-broker.js';

useVirtualTime();

const isMarked = ({ text, filters }) => text?.startsWith('bad') || filters?.some(({ filter }) => filter === 'bad');
const cut = (link) => void (link.closed || link.cut());

/**
 * A broker that answers after `latencyMs`, and hangs up on a packet that it objects to. `onOpen` can give each link a
 * fault of the network, and `answerMs` is how long a message takes to get through.
 */
function network({ objects = () => false, hangUp = cut, latencyMs = 20, answerMs = latencyMs, ...more } = {}) {
  const { onOpen, sessionPresent = true, options } = more;
  const broker = new ScriptedBroker();
  broker.accepted = [];
  broker.onLink = (link) => {
    let isDeaf = false;
    // Answers that are due together share a timer.
    const due = new Map();
    const later = (ms, answer) => {
      const at = performance.now() + ms;
      if (!due.has(at)) {
        due.set(at, []);
        setTimeout(() => link.write(...due.get(at)), ms);
      }
      if (answer) due.get(at).push(answer);
    };
    link.answersPings = false;
    link.onPacket = (packet) => {
      if (isDeaf || link.closed) return;
      if (packet.type === 'connect') later(latencyMs, { type: 'connack', sessionPresent });
      else if (packet.type === 'pingreq') later(latencyMs, { type: 'pingresp' });
      else if ((isDeaf = objects(packet, link))) setTimeout(() => hangUp(link), latencyMs);
      else later(answerMs, usualAnswer(packet));
      if (packet.type === 'publish' && !isDeaf) broker.accepted.push(packet.text);
    };
    onOpen?.(link);
  };
  return { broker, client: broker.client(options) };
}

const settled = (calls) => runUntil(() => !states(calls).includes('pending'));
const trials = (broker) =>
  broker.links.filter(({ packets }) => packets[1]?.type === 'pingreq' && packets.some(isMarked));

describe('a message for which the broker hangs up', () => {
  test.each([
    ['a reset', 1, cut],
    ['a plain close', 2, (link) => void link.hangUp()],
    ['a DISCONNECT', 2, (link) => link.write({ type: 'disconnect', reasonCode: 0x9b })],
  ])('with %s, at QoS %i, fails as poison, and the queue moves on', async (_, qos, hangUp) => {
    const { broker, client } = network({ objects: isMarked, hangUp });
    const calls = await publishAll(client, ['a', 'b', 'bad', 'c', 'd'], { qos });
    await settled(calls);
    expect(states(calls)).toEqual(['resolved', 'resolved', 'rejected', 'resolved', 'resolved']);
    expect(calls[2].error).toMatchObject({ code: 'poison', delivery: 'unknown', broker: 'mqtt://a:1883' });
    expect([...new Set(broker.accepted)]).toEqual(['a', 'b', 'c', 'd']);
    expect(broker.warnings).toContainEqual(calls[2].error.message);
  });

  test('gets the backoff, though each link brings a job again, if the birth message is refused too', async () => {
    let isOverQuota = false;
    const job = {
      type: 'publish',
      topic: 'jobs',
      payload: Buffer.from('1'),
      qos: 1,
      packetId: 1,
      dup: true,
      properties: {},
    };
    const { broker, client } = network({
      objects: ({ type }) => isOverQuota && type === 'publish',
      onOpen: (link) => isOverQuota && setTimeout(() => link.closed || link.write(job), 25),
      options: { birth: { topic: 'status', payload: 'online' } },
    });
    track(client.listen('jobs', () => {}));
    await advance(1000);
    isOverQuota = true;
    await client.enqueue('t', 'reading');
    await advance(600_000);
    expect(broker.links.length).toBeLessThan(100);
  });

  test('is still tried when a subscribe() in the midst of its trial cannot be sent whole', async () => {
    const { broker, client } = network({ objects: isMarked, options: { keepAliveSeconds: 0 } });
    const calls = await publishAll(client, ['bad']);
    await runUntil(() => broker.links.at(-1)?.packets[1]?.type === 'pingreq');
    const open = broker.onLink;
    broker.onLink = (link) => {
      open(link);
      const answer = link.onPacket;
      const connack = { type: 'connack', sessionPresent: true, properties: { wildcardSubscriptionAvailable: false } };
      link.onPacket = (packet) => (packet.type === 'connect' ? link.write(connack) : answer(packet));
    };
    const { length } = broker.links;
    await runUntil(() => broker.links.length > length);
    calls.push(track(client.subscribe(['a', 'b/+'])));
    await advance(600_000);
    expect(calls.map(({ error }) => error?.code)).toEqual(['poison', 'unsupported']);
  });

  test('is found behind a birth message of QoS 2, which each link leaves unfinished', async () => {
    const birth = { topic: 'status', payload: 'online', qos: 2 };
    const { client } = network({ objects: isMarked, options: { birth, store: levelStore(new MemoryLevel()) } });
    const calls = await publishAll(client, ['bad', 'a']);
    await settled(calls);
    expect([calls[0].error.code, calls[1].state]).toEqual(['poison', 'resolved']);
  });

  test.each([
    [undefined, 5],
    [1, 1],
    [8, 8],
  ])('with poisonAfter %s is tried %i times alone, on links that have answered pings', async (poisonAfter, times) => {
    const { broker, client } = network({ objects: isMarked, options: { queue: { poisonAfter } } });
    await settled(await publishAll(client, ['bad', 'a', 'b']));
    expect(trials(broker)).toHaveLength(times);
    for (const { packets } of trials(broker)) expect(types(packets).join()).toMatch(/^connect(,pingreq)+,publish$/);
  });

  test("is reported with the broker's reason, as a dropped event if it was enqueued", async () => {
    const properties = { reasonString: 'forbidden topic' };
    const hangUp = (link) => link.write({ type: 'disconnect', reasonCode: 0x87, properties });
    const { broker, client } = network({ objects: isMarked, hangUp });
    await client.enqueue('t', 'bad');
    await client.enqueue('t', 'good');
    await settled([track(client.flush())]);
    expect(broker.heard('dropped')).toMatchObject([{ error: { code: 'poison', reasonCode: 0x87, ...properties } }]);
  });

  test('is found deep in a window, although the broker hangs up before it acknowledges the others', async () => {
    const { client } = network({ objects: isMarked, latencyMs: 5, answerMs: 10 });
    const calls = await publishAll(client, range(60).with(40, 'bad'));
    await settled(calls);
    expect(states(calls)).toEqual(Array(60).fill('resolved').with(40, 'rejected'));
  });

  test('is found beside another such message', async () => {
    const { client } = network({ objects: isMarked });
    const calls = await publishAll(client, ['bad 1', 'bad 2', 'a', 'bad 3', 'b']);
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual(['poison', 'poison', undefined, 'poison', undefined]);
  });

  test.each([
    ['on a link with a round trip of two seconds', { latencyMs: 2000 }],
    ['when the broker keeps no session', { sessionPresent: false }],
    ['with keep-alive off', { options: { keepAliveSeconds: 0 } }],
    ['when the broker takes three seconds to object', { hangUp: (link) => setTimeout(() => cut(link), 3000) }],
  ])('is found %s', async (_, conditions) => {
    const { client } = network({ objects: isMarked, ...conditions });
    const calls = [track(client.subscribe('in')), ...(await publishAll(client, ['bad', 'a']))];
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual([undefined, 'poison', undefined]);
  });

  test('is found within 18 s, and a second one of its topic after one more close', async () => {
    const { broker, client } = network({ objects: ({ topic }) => topic === 'forbidden' });
    const start = performance.now();
    const calls = ['forbidden', 'fine', 'forbidden', 'fine'].map((topic) => track(client.publish(topic, 'x')));
    await settled(calls.slice(0, 1));
    const links = broker.links.length;
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual(['poison', undefined, 'poison', undefined]);
    expect(broker.links.length - links).toBe(2);
    expect(performance.now() - start).toBeLessThan(18_000);
  });

  test('no longer counts against its topic once another message has got through', async () => {
    const { broker, client } = network({ objects: isMarked });
    await settled(await publishAll(client, ['bad', 'good']));
    const calls = await publishAll(client, ['cut']);
    await broker.link.cut();
    await settled(calls);
    expect(states(calls)).toEqual(['resolved']);
  });

  test('is found without a burst of pings when it is large', async () => {
    const { broker, client } = network({ objects: isMarked });
    const calls = await publishAll(client, ['bad'.padEnd(100_000)]);
    await settled(calls);
    expect(calls[0].error.code).toBe('poison');
    expect(Math.max(...broker.links.map((link) => link.take('pingreq').length))).toBeLessThan(50);
  });

  test('does not stop the queue by its packet id, at a broker that hangs up on all of QoS 2', async () => {
    const { client } = network({ objects: ({ qos, type }) => qos === 2 || type === 'pubrel' });
    const calls = [...(await publishAll(client, ['a'], { qos: 2 })), ...(await publishAll(client, ['b']))];
    await settled(calls);
    expect(calls).toMatchObject([{ error: { code: 'poison' } }, { state: 'resolved' }]);
  });

  test('is found when it is large', async () => {
    const { client } = network({ objects: isMarked });
    const calls = await publishAll(client, ['bad'.padEnd(200_000), 'a']);
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual(['poison', undefined]);
  });

  test('is delivered after all if the broker relents during the trials', async () => {
    const { broker, client } = network({ objects: (packet) => isMarked(packet) && trials(broker).length < 5 });
    const calls = await publishAll(client, ['bad', 'a']);
    await settled(calls);
    expect(states(calls)).toEqual(['resolved', 'resolved']);
  });

  test('is tried for ever with poisonAfter Infinity', async () => {
    const { broker, client } = network({ objects: isMarked, options: { queue: { poisonAfter: Infinity } } });
    const calls = await publishAll(client, ['bad']);
    await runUntil(() => broker.links.length === 50);
    expect(states(calls)).toEqual(['pending']);
  });
});

describe('a SUBSCRIBE for which the broker hangs up', () => {
  test('fails as poison, and the other filters and the messages go on', async () => {
    const { broker, client } = network({ objects: isMarked });
    const calls = ['a', 'bad', 'b'].map((filter) => track(client.subscribe(filter)));
    calls.push(...(await publishAll(client, ['a'])));
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual([undefined, 'poison', undefined, undefined]);
    expect(calls[1].error.message).toContain('"bad"');
    expect(trials(broker)).toHaveLength(5);
  });

  test('is found when each new session has other subscriptions restored first', async () => {
    const { client } = network({ objects: isMarked, sessionPresent: false });
    await settled([track(client.subscribe(['a', 'b']))]);
    const calls = [track(client.subscribe('bad')), ...(await publishAll(client, ['a']))];
    await settled(calls);
    expect(calls.map(({ error }) => error?.code)).toEqual(['poison', undefined]);
  });

  test('ends its readers if it was only being restored', async () => {
    let isForbidden = false;
    const { broker, client } = network({ objects: (packet) => isForbidden && isMarked(packet), sessionPresent: false });
    const subscribing = track(client.subscribe('bad'));
    await settled([subscribing]);
    const reader = track(subscribing.value.receive());
    isForbidden = true;
    await broker.link.cut();
    await settled([reader]);
    expect(reader.error.code).toBe('poison');
  });
});

describe('no message is called poison', () => {
  /** The network stays bad for `links` links, and then heals. */
  async function outcomeOf(links, { objects = () => false, lifetimeMs, ...conditions }, payloads = range(5)) {
    const isBad = () => broker.links.length <= links;
    const { broker, client } = network({
      ...conditions,
      objects: (packet, link) => isBad() && objects(packet, link),
      onOpen: (link) => lifetimeMs && isBad() && setTimeout(() => cut(link), lifetimeMs()),
    });
    const calls = await publishAll(client, payloads);
    await settled(calls);
    return new Set(calls.map(({ error }) => error?.code ?? 'delivered'));
  }
  const delivered = new Set(['delivered']);

  test.each([30, 250, 1000, 3000, 6000, 9000, 18_000])(
    'when every link is cut after %i ms, which is too short for it',
    async (ms) => {
      seedRandom(ms);
      expect(await outcomeOf(70, { lifetimeMs: () => ms, answerMs: ms + 100 })).toEqual(delivered);
    },
  );

  test.each(range(8))('when links are cut at random moments (seed %i)', async (seed) => {
    const random = seedRandom(seed + 1);
    const conditions = { lifetimeMs: () => -Math.log(random()) * 200 * (seed + 1), latencyMs: 100, answerMs: 4000 };
    expect(await outcomeOf(150, conditions)).toEqual(delivered);
  });

  test.each(range(4))('when any packet may be the last of its link (seed %i)', async (seed) => {
    const random = seedRandom(seed + 1);
    const onOpen = (link) => {
      const { onPacket } = link;
      link.onPacket = (packet) => (random() < 0.4 ? cut(link) : onPacket(packet));
    };
    const { client } = network({ onOpen });
    const calls = await publishAll(client, range(60));
    await settled(calls);
    expect(new Set(states(calls))).toEqual(new Set(['resolved']));
  });

  test.each([1500, 7000])('when links are cut after 2 to 8 KB, and it takes %i bytes', async (bytes) => {
    const random = seedRandom(bytes);
    const onOpen = (link) => {
      const { onPacket } = link;
      let room = 2048 + random() * 6144;
      link.onPacket = (packet) => {
        room -= packet.type === 'pingreq' ? 2 : encodePacket(packet).length;
        if (room < 0) cut(link);
        else onPacket(packet);
      };
    };
    const { client } = network({ onOpen });
    const calls = await publishAll(client, Array(25).fill('x'.repeat(bytes)));
    await settled(calls);
    expect(calls.flatMap(({ error }) => error?.code ?? [])).toEqual([]);
  });

  test('when links fall silent as soon as it is sent', async () => {
    const hangUp = () => {};
    expect(await outcomeOf(20, { objects: () => true, hangUp, options: { keepAliveSeconds: 2 } })).toEqual(delivered);
  });

  test.each([0x89, 0x8b, 0x8e, 0x96, 0x9c])(
    'when the broker hangs up with a reason of its own (%i)',
    async (reasonCode) => {
      const hangUp = (link) => link.write({ type: 'disconnect', reasonCode });
      expect(await outcomeOf(20, { objects: () => true, hangUp })).toEqual(delivered);
    },
  );

  test('when only one of two brokers objects to it', async () => {
    const options = { brokers: ['mqtt://a', 'mqtt://b'] };
    expect(await outcomeOf(Infinity, { objects: (_, { host }) => host === 'a', options })).toEqual(delivered);
  });
});

test('a poison message is found out while a flood has to be fetched again, with no tight loop of reconnects', async () => {
  const { broker, client, link } = await connected({ inbox: { maxMessages: 1 } });
  const { subscription, identifiers } = await subscribed(client, link, 'a');
  void subscription.forEach(() => undefined);
  const flood = [1, 2, 3, 4, 5, 6].map((packetId) => {
    return { type: 'publish', topic: 'a', payload: `${packetId}`, qos: 1, packetId, properties: identifiers };
  });
  broker.onLink = (next) => {
    next.onPacket = ({ type }) => {
      if (broker.links.length > 100) return;
      if (type === 'connect') next.write({ type: 'connack', sessionPresent: true }, ...flood);
      // The broker reads nothing behind the poison, so the acknowledgements that follow it are lost.
      if (type === 'publish') next.answersPings = false;
      if (type === 'publish') setTimeout(() => void next.hangUp(), 1);
      if (type === 'puback' && !next.packets.some(({ topic }) => topic === 'poison')) flood.shift();
    };
  };

  const publishing = track(client.publish('poison', 'x'));
  await link.cut();
  await advance(300_000);

  expect(broker.links.length).toBeLessThan(100);
  expect(publishing.error?.code).toBe('poison');
});

test('a trial is not cut short to fetch again what a flood had ahead of its pings', async () => {
  const { broker, client, link } = await connected({ inbox: { maxMessages: 1 } });
  const { subscription, identifiers } = await subscribed(client, link, 'a');
  void subscription.forEach(() => undefined);
  const flood = range(6).map((_, index) => {
    return { type: 'publish', topic: 'a', payload: `${index}`, qos: 1, packetId: index + 1, properties: identifiers };
  });
  broker.onLink = (next) => {
    next.answersPings = false;
    next.onPacket = ({ type }) => {
      if (type === 'connect') next.write({ type: 'connack', sessionPresent: true });
      if (type === 'pingreq') next.write(...flood, { type: 'pingresp' });
      if (type === 'publish') setTimeout(() => void next.hangUp(), 1);
    };
  };

  const publishing = track(client.publish('poison', 'x'));
  await link.cut();
  await advance(60_000);

  expect(publishing.error?.code).toBe('poison');
});

test('a suspect that has been replaced is not sent after the message that replaces it', async () => {
  const { broker, client, link: firstLink } = await connected();
  const replaced = track(client.publish('state', 'old', { replace: true }));
  await settle();
  let link = firstLink;
  for (let closes = 0; closes < 3; closes++) {
    await link.send({ type: 'disconnect', reasonCode: 0x97, properties: {} });
    link = await broker.reconnect();
  }
  link.take();
  void client.publish('state', 'new', { replace: true });

  const sent = [];
  for (let round = 0; round < 50; round++) {
    await advance(100);
    const packets = link.take();
    sent.push(...packets.filter(({ type }) => type === 'publish').map(({ payload }) => String(payload)));
    await link.acknowledge(...packets);
  }

  expect([sent, replaced.state]).toEqual([['old', 'new'], 'resolved']);
});

test('a suspect is sent when the only message that could go before it fails unsent', async () => {
  const options = { keepAliveSeconds: 0, birth: { topic: 'status', payload: '', qos: 2 } };
  const connack = { maximumQoS: 1 };
  const { broker, client } = await connected(options, connack);
  await Promise.all([client.enqueue('t', 'suspect'), settle()]);
  for (let closes = 0; closes < 3; closes++) {
    await broker.link.send({ type: 'disconnect', reasonCode: 0x97, properties: {} });
    await broker.reconnect(connack);
  }

  await advance(5000);

  expect(broker.link.take('publish').map(({ text }) => text)).toEqual(['suspect']);
});

test('the queue moves on when a suspect fails unsent', async () => {
  const { broker, client } = await connected({ keepAliveSeconds: 0 });
  const suspect = track(client.publish('t', 'suspect', { qos: 2 }));
  for (let closes = 1; closes <= 3; closes++) {
    await settle();
    await broker.link.hangUp();
    await broker.accept({ sessionPresent: true, maximumQoS: closes === 3 ? 1 : undefined });
  }
  track(client.publish('t', 'next'));

  await advance(5000);

  expect([suspect.error.code, broker.link.take('publish').map(({ text }) => text)]).toEqual(['unsupported', ['next']]);
});

test('a poison filter is found, though the answer to the filter before it beats the close only now and then', async () => {
  const { broker, client, link } = await connected({ keepAliveSeconds: 0 });
  await subscribed(client, link, 'a');
  const subscribing = track(client.subscribe('poison'));
  await link.hangUp();

  for (let links = 1; links <= 20 && subscribing.state === 'pending'; links++) {
    const next = await broker.accept({ sessionPresent: false });
    const sent = [];
    for (let waits = 0; waits < 1000 && sent.at(-1)?.filters[0].filter !== 'poison'; waits++) {
      await next.acknowledge(...sent.splice(0));
      await advance(50);
      sent.push(...next.take('subscribe'));
    }
    if (links % 2 === 0) await next.acknowledge(...sent.slice(0, -1));
    await next.hangUp();
  }

  expect(subscribing.error?.code).toBe('poison');
});

test('a message of a guilty topic is not poison for a link that ended before it was written', async () => {
  const { broker, client } = await connected({ keepAliveSeconds: 0, queue: { poisonAfter: 1 } });
  const guilty = track(client.publish('t', 'guilty'));
  for (let links = 0; links < 10 && guilty.state === 'pending'; links++) {
    await advance(2000);
    await broker.link.hangUp();
    await broker.accept({ sessionPresent: true });
  }
  await broker.link.cut();
  const unwritten = track(client.publish('t', 'unwritten'));
  await advance(2000);

  await broker.link.send({ type: 'connack', sessionPresent: true }, { type: 'disconnect', reasonCode: 0x80 });

  expect([guilty.error.code, broker.link.take('publish'), unwritten.state]).toEqual(['poison', [], 'pending']);
});

test('a close behind a PUBREL does not add to the strikes against its PUBLISH', async () => {
  const closes = { publish: 4, pubrel: 1 };
  const { client } = network({ objects: ({ type }) => closes[type]-- > 0, options: { queue: { poisonAfter: 2 } } });
  const calls = await publishAll(client, ['unlucky'], { qos: 2 });
  await settled(calls);
  expect(states(calls)).toEqual(['resolved']);
});
