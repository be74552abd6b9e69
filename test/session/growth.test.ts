/** Cost must grow with the work. These count steps and time nothing; `npm run bench -- --only growth` has the times. */
import { createHook } from 'node:async_hooks';
import { expect, test } from '@jest/globals';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { loop, message, range, sent } from './inbound/support.js';

useVirtualTime();

const WITH_CALLBACK = ['every', 'filter', 'find', 'findIndex', 'flatMap', 'forEach', 'map', 'reduce', 'some'];
const SEARCHES = ['includes', 'indexOf'];

/** How many promises `work` makes, and how many elements the methods of arrays visit or move for it. */
async function stepsOf(work) {
  let steps = 0;
  const hook = createHook({ init: () => void steps++ });
  const originals = Object.fromEntries(
    [...WITH_CALLBACK, ...SEARCHES, 'splice'].map((name) => [name, Array.prototype[name]]),
  );
  for (const name of WITH_CALLBACK) {
    Array.prototype[name] = function (callback, ...rest) {
      const counted = function (...values) {
        steps++;
        return callback.apply(this, values);
      };
      return originals[name].call(this, counted, ...rest);
    };
  }
  for (const name of SEARCHES) {
    Array.prototype[name] = function (...values) {
      steps += originals.indexOf.apply(this, values) + 1 || this.length;
      return originals[name].apply(this, values);
    };
  }
  Array.prototype.splice = function (start, ...rest) {
    steps += start < 0 ? -start : this.length - start;
    return originals.splice.call(this, start, ...rest);
  };
  hook.enable();
  try {
    await work();
  } finally {
    hook.disable();
    Object.assign(Array.prototype, originals);
  }
  return steps;
}

/** How many times the steps it takes at ten times the size. */
const growthOf = async (stepsAt) => (await stepsAt(1000)) / (await stepsAt(100));
const filters = (count) => range(1, count).map((number) => `devices/${number}`);

async function answered(options) {
  const setup = await connected(options);
  setup.link.acknowledgeAll();
  return setup;
}

test.each([
  ['batch', (subscription) => subscription.forEachBatch(() => {})],
  ['keyed', (subscription) => subscription.forEach(() => {}, { key: ({ topic }) => topic, concurrency: 2 })],
])('a message costs the same beside ten times the idle %s readers', async (_, read) => {
  const growth = await growthOf(async (size) => {
    const { client, link } = await answered();
    for (const subscription of await Promise.all(filters(size).map((one) => client.subscribe(one)))) {
      void read(subscription);
    }
    const reader = loop(await client.subscribe('a'));
    const { properties } = sent(link, 'subscribe').at(-1);
    await settle();

    const steps = await stepsOf(async () => {
      for (const number of range(1, 20)) await link.send(message(number, { properties }));
    });
    expect(reader.numbers).toEqual(range(1, 20));
    return steps;
  });

  expect(growth).toBeLessThan(1.5);
});

test.each([5, 4])(
  'one subscribe() and its replay cost in step with its filters, with protocolVersion %i',
  async (protocolVersion) => {
    const growth = await growthOf(async (size) => {
      const { client, link } = await answered({ protocolVersion });
      return stepsOf(async () => {
        const subscription = await client.subscribe(filters(size));
        const reader = loop(subscription);
        const replay = sent(link, 'subscribe').flatMap(({ filters: asked, properties }) =>
          asked.map(({ filter }) => message(1, { topic: filter, qos: 0, retain: true, properties })),
        );
        await link.send(...replay);
        await advance(100);
        expect(reader.numbers).toHaveLength(size);
        await subscription.unsubscribe();
      });
    });

    expect(growth).toBeLessThan(15);
  },
);

test('listen() calls on one filter cost in step with their number, from the call to the abort', async () => {
  const growth = await growthOf(async (size) => {
    const { client, link } = await answered();
    const leaving = new AbortController();
    let heard = 0;
    return stepsOf(async () => {
      const calls = range(1, size).map(() => client.listen('a', () => heard++, { signal: leaving.signal }));
      await advance(100);
      await link.send(message(1));
      await advance(100);
      leaving.abort();
      await Promise.all(calls);
      expect(heard).toBe(size);
    });
  });

  expect(growth).toBeLessThan(15);
});

test('aborting an offline subscribe() costs in step with its filters', async () => {
  const growth = await growthOf(async (size) => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const client = broker.client();
    const leaving = new AbortController();
    const call = track(client.subscribe(filters(size), { signal: leaving.signal }));
    await settle();

    const steps = await stepsOf(async () => {
      leaving.abort();
      await settle();
    });
    expect(call.error.code).toBe('aborted');
    return steps;
  });

  expect(growth).toBeLessThan(15);
});
