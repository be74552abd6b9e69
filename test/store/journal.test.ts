import { expect, test } from '@jest/globals';
import { systemClock } from '../../src/connection/system-clock.js';
import { Journal } from '../../src/store/queue/journal.js';
import { advance, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

test('while the disk fails, what waits for a sync does not pile up with each new link', async () => {
  let isFailing = true;
  const storage = {
    open: async () => ({ received: new Map() }),
    commit: () => (isFailing ? Promise.reject(new Error('input/output error')) : Promise.resolve()),
    close: async () => {},
  };
  const context = { clock: systemClock, settings: {}, log: { error() {} } };
  const journal = new Journal(context, storage, { totals: {}, synced() {}, failed() {} });
  await journal.open();
  const called = [];

  journal.afterSync('other', () => called.push('other'));
  for (let link = 1; link <= 20; link++) {
    journal.afterSync('move', () => called.push(link));
    await advance(1500);
  }
  const early = [...called];
  isFailing = false;
  await advance(1500);
  await journal.close();

  expect([early, called]).toEqual([[], ['other', 20]]);
});
