import { expect, test } from '@jest/globals';
import { connect } from '../../src/index.js';
import { startBroker } from '../../src/testing/index.js';

const SIZES = [300_000, 10, 70_000, 1_000_000, 33_000, 65_536, 5, 200_000];

// The clients of a process share one read buffer.
test.each([
  ['with room to spare', {}],
  ['with an inbox so small that they pause', { maxBytes: 100_000 }],
])('large messages stay whole when three clients receive at once, %s', async (_, inbox) => {
  const broker = await startBroker();
  const open = () => connect({ brokers: broker.url, inbox, logger: false });
  const [writer, ...readers] = await Promise.all([open(), open(), open(), open()]);
  const payloadsOf = (reader) => SIZES.map((size, index) => Buffer.alloc(size, `${reader}:${index} `));
  try {
    const subscriptions = await Promise.all(readers.map((reader, at) => reader.subscribe(`to/${at}`)));
    const sending = readers.flatMap((_, at) => payloadsOf(at).map((payload) => writer.publish(`to/${at}`, payload)));

    const received = await Promise.all(
      subscriptions.map(async (subscription) => {
        const messages = [];
        while (messages.length < SIZES.length) messages.push(await subscription.receive());
        return messages;
      }),
    );
    await Promise.all(sending);

    const areWhole = received.map((messages, at) => payloadsOf(at).map((sent, i) => sent.equals(messages[i].payload)));
    expect(areWhole).toEqual(readers.map(() => SIZES.map(() => true)));
  } finally {
    await Promise.all([writer, ...readers].map((client) => client.close()));
    await broker.close();
  }
});
