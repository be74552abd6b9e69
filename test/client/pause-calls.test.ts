import { expect, test } from '@jest/globals';
import { dropped, heldHandler, listening, messages, range } from '../session/inbound/support.js';
import { advance, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

/** A PUBACK is behind a flood, which a handler holds up for longer than `ackTimeoutMs`. */
async function flooded(pauseCalls) {
  const { broker, client, link, subscription } = await listening({ inbox: { maxMessages: 4, pauseCalls } });
  const handler = heldHandler();
  void subscription.forEach(handler.handle);
  const publishing = track(client.publish('b', ''));
  await settle();
  await link.send(...messages(1, 20, { qos: 0 }), { type: 'puback', packetId: link.take('publish')[0].packetId });
  await advance(25_000);
  const stateWhileHeld = publishing.state;
  handler.open();
  await advance(100);
  return { broker, handled: handler.started, states: [stateWhileHeld, publishing.state] };
}

test('with inbox.pauseCalls, a publish waits behind a full inbox, and costs neither a message nor the link', async () => {
  const { broker, handled, states } = await flooded(true);
  expect([handled, states, dropped(broker), broker.links.length]).toEqual([
    range(1, 20),
    ['pending', 'resolved'],
    [],
    1,
  ]);
});

test('without it, the client reads on to the answer', async () => {
  const { broker, states } = await flooded(undefined);
  expect(states).toEqual(['resolved', 'resolved']);
  expect(dropped(broker)).not.toEqual([]);
});
