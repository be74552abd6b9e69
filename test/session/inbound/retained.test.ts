/** What a subscription is handed of the retained messages, and what it asks for, from one connection to the next. */
import { describe, expect, test } from '@jest/globals';
import { topicMatches } from '../../../src/wire/topics.js';
import { runUntil, seedRandom } from '../../connection/script.js';
import { advance, ScriptedBroker, settle, useVirtualTime, usualAnswer } from '../../support/scripted-broker.js';
import { range } from './support.js';

useVirtualTime();

/** A broker with retained values and one session, which has what is sent at QoS 1 until it is acknowledged. */
class RetainingBroker extends ScriptedBroker {
  retained = new Map();
  filters = new Map();
  unacknowledged = new Map();
  hasSession = false;
  /** If set, packets wait in `link.wire` for the test to pass them on. */
  isSlow = false;
  #packetId = 0;

  onLink = (link) => {
    link.wire = [];
    link.answersPings = false;
    link.onPacket = (packet) => {
      if (packet.type === 'connect') this.#accept(link);
      if (packet.type === 'pingreq') this.#send({ type: 'pingresp' });
      if (packet.type === 'puback') this.unacknowledged.delete(packet.packetId);
      if (usualAnswer(packet)) this.#send(usualAnswer(packet));
      if (packet.type === 'subscribe') for (const request of packet.filters) this.#subscribe(request, packet);
    };
  };

  publish(topic, payload, { retain = false } = {}) {
    if (retain) this.retained.set(topic, payload);
    for (const [filter, fields] of this.filters) {
      if (topicMatches(filter, topic)) this.#deliver({ topic, payload, ...fields });
    }
  }

  /** `meanwhile` runs while the client is away. */
  async outage(meanwhile = () => {}) {
    const { link } = this;
    await link.cut();
    meanwhile();
    await runUntil(() => this.link !== link);
    await advance(15_000);
  }

  #accept(link) {
    link.write({ type: 'connack', sessionPresent: this.hasSession });
    if (!this.hasSession) for (const part of [this.filters, this.unacknowledged]) part.clear();
    this.hasSession = true;
    for (const packet of this.unacknowledged.values()) this.#send({ ...packet, dup: true });
  }

  #subscribe({ filter, qos, retainHandling }, { properties: { subscriptionIdentifiers } }) {
    const replays = !retainHandling || (retainHandling === 1 && !this.filters.has(filter));
    const fields = { qos, properties: { subscriptionIdentifiers } };
    this.filters.set(filter, fields);
    for (const [topic, payload] of replays ? this.retained : []) {
      if (topicMatches(filter, topic)) this.#deliver({ topic, payload, retain: true, ...fields });
    }
  }

  #deliver(fields) {
    const packet = { type: 'publish', packetId: fields.qos && ++this.#packetId, ...fields };
    if (packet.qos > 0) this.unacknowledged.set(packet.packetId, packet);
    this.#send(packet);
  }

  #send(packet) {
    if (this.isSlow) this.link.wire.push(packet);
    else this.link.write(packet);
  }
}

/** Reads a source, and returns the growing list of its texts. */
function textsOf(source) {
  const texts = [];
  void (async () => {
    for await (const received of source) texts.push(received.text());
  })();
  return texts;
}

async function serving(values, options) {
  seedRandom(1);
  const broker = new RetainingBroker();
  broker.retained = new Map(Object.entries(values));
  const client = broker.client(options);
  const watch = async (subscribeOptions, filter = 'tiles/#') => {
    const texts = textsOf(await client.subscribe(filter, subscribeOptions));
    await settle();
    return texts;
  };
  return { broker, client, watch };
}

const tiles = (count, text) => Object.fromEntries(range(1, count).map((n) => [`tiles/${n}`, `${text} ${n}`]));

describe.each([5, 4])('with protocolVersion %i', (protocolVersion) => {
  const start = (values) => serving(values, { protocolVersion });

  test('the values that changed during an outage are handed over, and the others are not', async () => {
    const { broker, watch } = await start(tiles(200, 'old'));
    const texts = await watch();

    await broker.outage(() => broker.retained.set('tiles/7', 'changed').set('tiles/201', 'added'));
    await broker.outage();

    expect(texts.slice(200)).toEqual(['changed', 'added']);
    expect([broker.unacknowledged.size, broker.heard('dropped')]).toEqual([0, []]);
  });

  test('a value that goes back to an earlier one is handed over each time', async () => {
    const { broker, watch } = await start({ 'tiles/1': 'on' });
    const texts = await watch({ qos: 0 });

    for (const value of ['off', 'on']) await broker.outage(() => broker.retained.set('tiles/1', value));

    expect(texts).toEqual(['on', 'off', 'on']);
  });

  test('a live value that was not retained gives way to the retained one, on its own topic only', async () => {
    const { broker, watch } = await start({ 'tiles/1': 'kept', 'tiles/2': 'untouched' });
    const texts = await watch();
    broker.publish('tiles/1', 'passing');
    await settle();

    await broker.outage();

    expect(texts).toEqual(['kept', 'untouched', 'passing', 'kept']);
  });

  test('a second subscription gets the values that the first has had, and both get a change', async () => {
    const { broker, watch } = await start({ 'tiles/1': 'old' });
    const both = [await watch(), await watch()];

    await broker.outage(() => broker.retained.set('tiles/1', 'new'));

    expect(both).toEqual([
      ['old', 'new'],
      ['old', 'new'],
    ]);
  });

  test("'if-new' gets no replay while the session lasts, and one when it is lost", async () => {
    const { broker, watch } = await start({ 'tiles/1': 'first' });
    const texts = await watch({ retainHandling: 'if-new' });

    await broker.outage(() => broker.retained.set('tiles/1', 'second'));
    await broker.outage(() => {
      broker.retained.set('tiles/1', 'third');
      broker.hasSession = false;
    });

    expect(texts).toEqual(['first', 'third']);
  });

  test("'never' gets only live messages, beside a subscription that wants every replay", async () => {
    const { broker, watch } = await start({ 'tiles/1': 'first' });
    const [never, always] = [await watch({ retainHandling: 'never' }), await watch()];

    await broker.outage(() => broker.retained.set('tiles/1', 'second'));
    broker.publish('tiles/1', 'live');
    await settle();

    expect([never, always]).toEqual([['live'], ['first', 'second', 'live']]);
    expect([broker.unacknowledged.size, broker.heard('dropped')]).toEqual([0, []]);
  });

  test.each(['always', 'if-new', 'never'])(
    "a QoS 0 subscription with '%s' is made again where the session is present without it",
    async (retainHandling) => {
      const { broker, watch } = await start({});
      const texts = await watch({ qos: 0, retainHandling });

      for (const text of ['once', 'twice']) {
        await broker.outage(() => broker.filters.clear());
        broker.publish('tiles/1', text);
        await settle();
      }

      expect([texts, broker.heard('sessionLost')]).toEqual([['once', 'twice'], []]);
    },
  );

  test('on links that keep breaking, replays neither pile up nor crowd out live messages', async () => {
    const reconnect = { minDelayMs: 5, maxDelayMs: 10 };
    const { broker, watch } = await serving(tiles(100, 'old'), { protocolVersion, reconnect });
    const texts = await watch();
    broker.isSlow = true;
    let most = 0;

    // Each link carries 30 packets, which is less than one replay.
    for (const number of range(1, 40)) {
      const { link } = broker;
      await link.cut();
      broker.publish('tiles/live', `live ${number}`);
      await runUntil(() => broker.link !== link);
      for (let step = 0; step < 3; step++) {
        await broker.link.send(...broker.link.wire.splice(0, 10));
        await advance(200);
      }
      most = Math.max(most, broker.unacknowledged.size);
    }
    const live = new Set(texts.filter((text) => text.startsWith('live')));
    broker.isSlow = false;
    await broker.outage(() => broker.retained.set('tiles/100', 'changed'));
    await advance(60_000);

    expect(most).toBeLessThan(300);
    expect(live.size).toBeGreaterThanOrEqual(30);
    expect(texts.filter((text) => !text.startsWith('live')).slice(100)).toEqual(['changed']);
  });
});

test("the client's own stream gets what changed during an outage, and nothing else", async () => {
  const { broker, client } = await serving(tiles(2, 'old'));
  await client.subscribe('tiles/#');
  const texts = textsOf(client);
  await settle();

  await broker.outage(() => broker.retained.set('tiles/2', 'changed'));

  expect(texts).toEqual(['old 1', 'old 2', 'changed']);
});

test('a value that has not changed is not repeated after a lost session either', async () => {
  const { broker, watch } = await serving(tiles(2, 'old'));
  const texts = await watch();

  await broker.outage(() => {
    broker.retained.set('tiles/2', 'changed');
    broker.hasSession = false;
  });

  expect(texts).toEqual(['old 1', 'old 2', 'changed']);
});

test('among very many topics, values may repeat, but no change is missed', async () => {
  const { broker, watch } = await serving(tiles(20_000, 'old'));
  const texts = await watch({ qos: 0 });
  await advance(1000);

  await broker.outage(() => broker.retained.set('tiles/1', 'first').set('tiles/20000', 'last'));

  expect(texts.filter((text) => !text.startsWith('old'))).toEqual(['first', 'last']);
});

test('links that bring only the same replay before they end are tried ever more rarely', async () => {
  const { broker, watch } = await serving({ 'tiles/1': 'same' }, { reconnect: { minDelayMs: 20 } });
  await watch({ qos: 0 });

  for (let step = 0; step < 200; step++) {
    await broker.link.cut();
    await advance(50);
  }

  expect(broker.links.length).toBeLessThan(20);
});
