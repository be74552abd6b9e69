import { expect, test } from '@jest/globals';
import { advance, connected, subscribed, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const HALF_A_PUBLISH = Buffer.of(0x32, 20, 0, 1);

async function reading(options) {
  const { broker, client, link } = await connected(options);
  const { subscription, identifiers } = await subscribed(client, link, 'a');
  const read = [];
  void subscription.forEach((message) => read.push(message.text()));
  const message = { type: 'publish', topic: 'a', payload: 'x', qos: 1, packetId: 1, properties: identifiers };
  return {
    broker,
    read,
    message,
    /** Ends the link behind these packets, and returns the Receive Maximum that the next one announces. */
    async cutAfter(...packets) {
      await broker.link.send(...packets);
      return (await broker.reconnect()).connect.properties.receiveMaximum;
    },
    resend: { ...message, dup: true },
  };
}

test('asks for one message at a time once a link has died in the midst of a resending', async () => {
  const { cutAfter, resend } = await reading();
  expect(await cutAfter(resend, HALF_A_PUBLISH)).toBe(1);
  expect(await cutAfter()).toBe(1);
});

test('keeps its window when links die between packets, with nothing resent, or after they have lasted', async () => {
  const { cutAfter, message, resend } = await reading();
  for (const packets of [[resend], [message, HALF_A_PUBLISH], []]) expect(await cutAfter(...packets)).toBe(256);
  await advance(10_000);
  expect(await cutAfter(resend, HALF_A_PUBLISH)).toBe(256);
});

test('takes what a broker resends past the narrow window', async () => {
  const { broker, cutAfter, read, resend } = await reading();
  await cutAfter(resend, HALF_A_PUBLISH);
  await cutAfter(resend, HALF_A_PUBLISH);

  await broker.link.send(...[2, 3, 4].map((packetId) => ({ ...resend, packetId, payload: `${packetId}` })));

  expect(read.slice(-3)).toEqual(['2', '3', '4']);
  expect(broker.link.take().map(({ type, packetId }) => `${type} ${packetId}`)).toEqual([
    'puback 2',
    'puback 3',
    'puback 4',
  ]);
});

test('connects again, once, to get its window back when a narrow link has lasted', async () => {
  const { broker, cutAfter, resend } = await reading({ receiveMaximum: 50 });
  await cutAfter(resend, HALF_A_PUBLISH);
  await cutAfter(resend, HALF_A_PUBLISH);
  const narrow = broker.link;

  await advance(9_900);
  expect(narrow.closed).toBe(false);
  await advance(200);
  expect(narrow.packets.at(-1)).toMatchObject({ type: 'disconnect', reasonCode: 0 });
  const wide = await broker.accept({ sessionPresent: true });
  expect(wide.connect.properties.receiveMaximum).toBe(50);
  await advance(120_000);
  expect(wide.closed).toBe(false);
});
