/** Handlers that never leave their tick. */
import { describe, expect, test } from '@jest/globals';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { standStill } from '../connection/script.js';
import { acks, listening, loop, message, messages, range } from '../session/inbound/support.js';
import { settle, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const HANDLERS = [
  ['forEach', (source, handle) => source.forEach(handle)],
  ['a concurrent forEach', (source, handle) => source.forEach(handle, { concurrency: 100 })],
  ['a keyed forEach', (source, handle) => source.forEach(handle, { concurrency: 4, key: ({ topic }) => topic })],
  ['forEachBatch', (source, handle) => source.forEachBatch(([one]) => handle(one), { maxMessages: 1 })],
];

async function receiveAll(source, handle) {
  for (;;) handle(await source.receive());
}

describe.each([
  ...HANDLERS,
  ['a loop', loop],
  ['receive()', (source, handle) => receiveAll(source, handle).catch(() => {})],
])('%s', (_, read) => {
  /** For each of 60 messages, how many acknowledgements had left and how often the event loop had run by its turn. */
  async function work(msFor) {
    const { subscription, link } = await listening();
    const seen = [];
    let turns = 0;
    await link.send(...messages(1, 60));
    void read(subscription, () => {
      seen.push({ acknowledged: acks(link).length, turns });
      setImmediate(() => turns++);
      standStill(msFor(seen.length));
    });
    for (let round = 0; round < 60 && acks(link).length < 60; round++) await settle();
    expect(acks(link)).toEqual(range(1, 60));
    return { behind: seen.map(({ acknowledged, turns }, index) => index - Math.min(acknowledged, turns)) };
  }

  test('lets acknowledgements out and the event loop run after each job of 400 ms', async () => {
    expect(Math.max(...(await work(() => 400)).behind)).toBeLessThanOrEqual(1);
  });

  test('does so about every 50 ms with jobs of 10 ms', async () => {
    const most = Math.max(...(await work(() => 10)).behind);
    expect(most).toBeGreaterThanOrEqual(3);
    expect(most).toBeLessThanOrEqual(8);
  });

  test('notices within 9 messages that quick jobs have turned slow', async () => {
    const { behind } = await work((number) => (number > 20 ? 400 : 0));
    expect(Math.max(...behind.slice(29))).toBeLessThanOrEqual(1);
  });
});

test.each(HANDLERS)('%s keeps no payload while it waits', async (_, read) => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  const { subscription, link } = await listening();
  let payload;
  void read(subscription, (received) => void (payload = new WeakRef(received.payload)));
  await link.send(message(1));
  await settle();
  collect();
  expect([acks(link), payload.deref()]).toEqual([[1], undefined]);
});
