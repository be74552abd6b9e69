/** A backlog whose subscription has not been made by the time that it would hold up other messages. */
import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, leftBehind, loop, message, messages, naming, range } from './support.js';

useVirtualTime();

const numbersDropped = (broker) => dropped(broker).map(([number]) => number);

describe.each([5, 4])('with protocolVersion %i, a backlog that nobody has subscribed to', (protocolVersion) => {
  /** A worker that reads `a`, while `jobs` 1 to 5 of an earlier process have come. */
  async function starting(inbox, handle = () => {}) {
    const job = { topic: 'jobs', properties: await leftBehind('jobs') };
    const { broker, client, link } = await connected({ protocolVersion, inbox }, { sessionPresent: true });
    await link.send(...messages(1, 5, job));
    const { subscription, identifiers } = await subscribed(client, link, 'a');
    void subscription.forEach(handle);
    const readJobs = async () => {
      const reader = loop((await subscribed(client, link, 'jobs')).subscription);
      await settle();
      return reader;
    };
    return { broker, client, link, job, other: { properties: identifiers }, readJobs };
  }

  test('is acknowledged when the wait ends, with a warning, so that others flow', async () => {
    const { broker, link, other } = await starting();
    await link.send(message(6, other));
    await advance(29_000);
    const early = acks(link);

    await advance(2000);

    expect([early, acks(link), dropped(broker)]).toEqual([[], range(1, 6), []]);
    expect(broker.warnings).not.toEqual([]);
  });

  test('goes to a subscription that is made minutes later, ahead of newer messages', async () => {
    const { broker, client, link, job, readJobs } = await starting();
    await advance(300_000);
    await link.send(message(6, job));
    await advance(290_000);

    const reader = await readJobs();
    await link.send(message(7, job));
    await advance(700_000);

    expect([reader.numbers, acks(link)]).toEqual([range(1, 7), range(1, 7)]);
    expect([dropped(broker), client.stats().inbox]).toEqual([[], 0]);
  });

  test('is dropped after 20 times the wait', async () => {
    const { broker, readJobs } = await starting({ holdUnclaimedMs: 1000 });
    await advance(19_500);
    const early = dropped(broker);

    await advance(3000);

    expect([early, dropped(broker)]).toEqual([[], range(1, 5).map((number) => [number, 'unclaimed'])]);
    expect((await readJobs()).numbers).toEqual([]);
  });

  test('gives way first in a full inbox, and what is left of it is still handed over', async () => {
    const handler = heldHandler();
    const { broker, client, link, other, readJobs } = await starting({ maxMessages: 8 }, handler.handle);
    await advance(31_000);

    await link.send(...messages(11, 15, { ...other, qos: 0 }));
    handler.open();
    await settle();
    const { numbers } = await readJobs();

    expect([handler.started, client.stats().reconnects]).toEqual([range(11, 15), 0]);
    expect(numbers).not.toEqual([]);
    expect([...numbersDropped(broker), ...numbers].sort()).toEqual(range(1, 5));
  });

  test('never makes the inbox full, however much of it comes', async () => {
    const handler = heldHandler();
    const { client, link, job, other } = await starting({ maxMessages: 8 }, handler.handle);
    handler.open();
    await advance(31_000);

    await link.send(...messages(6, 400, job));
    await link.send(message(401, other));
    await advance(100);

    expect([handler.started, acks(link), client.stats().reconnects]).toEqual([[401], range(1, 401), 0]);
  });

  test('outlasts the link and the session, since the broker no longer has it', async () => {
    const { broker, client } = await starting();
    await advance(31_000);
    const next = await broker.reconnect({ sessionPresent: false });
    await next.acknowledge(...next.take('subscribe'));

    const reader = loop((await subscribed(client, next, 'jobs')).subscription);
    await settle();

    expect([reader.numbers, acks(next)]).toEqual([range(1, 5), []]);
  });

  test('is reported as dropped by close()', async () => {
    const { broker, client } = await starting();
    await advance(31_000);
    const early = dropped(broker);

    await Promise.all([client.close(), advance(1000)]);

    expect([early, numbersDropped(broker)]).toEqual([[], range(1, 5)]);
  });
});

test('a kept message that also waits for a subscription takes its room once', async () => {
  const properties = await leftBehind('#');
  const { broker, client, link } = await connected({ inbox: { maxMessages: 8 } }, { sessionPresent: true });
  loop((await subscribed(client, link, 'b')).subscription);
  const unread = await subscribed(client, link, 'a');
  await link.send(message(1, { topic: 'other', properties }));
  await advance(31_000);
  await link.send(...messages(2, 7, { properties: naming(unread, { identifiers: properties }) }));
  expect([client.stats().inbox, dropped(broker)]).toEqual([7, []]);
});
