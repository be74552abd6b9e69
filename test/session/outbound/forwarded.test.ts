import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { advance, connected, settle, track, useVirtualTime } from '../../support/scripted-broker.js';
import { describeEachQueue, enqueueAll, flushed, judging, losses, named, offline, on } from './support.js';

useVirtualTime();

const forwarded = true;

describeEachQueue('a forwarded message', (kept) => {
  test.each([1, 0])('goes at QoS %i and not retained to a broker that has no more', async (maximumQos) => {
    const connack = () => ({ maximumQoS: maximumQos, retainAvailable: false });
    const { broker, client, goOnline } = offline(kept(), judging(undefined, { connack }));
    await enqueueAll(client, ['a'], 3, { qos: 2, retain: true, forwarded });
    await goOnline();
    await flushed(client);
    expect(broker.seen).toMatchObject(named('a', 0, 3).map((text) => ({ text, qos: maximumQos, retain: false })));
    expect(losses(broker)).toEqual([]);
  });

  test('is held while its topic is refused, also in a full queue, and then goes in order', async () => {
    const broker = judging(({ topic }) => topic === 'a' && 0x87);
    const client = broker.client({ ...kept(), queue: { maxMessages: 20 } });
    await enqueueAll(client, ['a', 'b'], 10, { forwarded });
    const rest = named('a', 10, 25).map((text) => track(client.enqueue('a', text, { forwarded })));
    await advance(60_000);
    expect([broker.taken, client.stats().held, rest.at(-1).state]).toEqual([named('b', 0, 10), 20, 'pending']);

    broker.judge = () => 0;
    await flushed(client);
    expect([on('a', broker.taken), losses(broker)]).toEqual([named('a', 0, 25), []]);
  });

  /** It reads nothing behind a message that it objects to. */
  function hangingUp(objects) {
    return judging((packet, link) => {
      if (!link.isDeaf && objects(packet)) setTimeout(() => link.cut(), 5);
      return (link.isDeaf ||= objects(packet)) && 0x80;
    });
  }

  test('that was in flight on a topic which is then held costs no connection of its own', async () => {
    const broker = hangingUp(({ topic }) => topic === 'a');
    const { client, goOnline } = offline(kept(), broker);
    await enqueueAll(client, ['a', 'b'], 100, { forwarded });
    await goOnline();
    await advance(20_000);
    expect([broker.taken, client.stats().held]).toEqual([named('b', 0, 100), 100]);
    expect(broker.links.length).toBeLessThan(20);

    broker.judge = () => 0;
    await flushed(client);
    expect([[...new Set(on('a', broker.taken))], losses(broker)]).toEqual([named('a', 0, 100), []]);
  });

  test('goes at QoS 1 once a broker of MQTT 3.1.1 has hung up over QoS 2', async () => {
    const broker = hangingUp(({ qos }) => qos === 2);
    const { client, goOnline } = offline({ ...kept(), protocolVersion: 4 }, broker);
    await enqueueAll(client, ['a'], 3, { qos: 2, forwarded });
    await goOnline();
    await advance(600_000);
    expect([[...new Set(broker.taken)].sort(), losses(broker)]).toEqual([named('a', 0, 3), []]);
  });

  test('that is too large is dropped, so that its topic goes on', async () => {
    const broker = judging(undefined, { connack: () => ({ maximumPacketSize: 100 }) });
    const client = broker.client(kept());
    const calls = ['x'.repeat(200), 'small'].map((text) => client.enqueue('a', text, { forwarded }));
    await advance(100);
    await Promise.all(calls);
    await flushed(client);
    expect([broker.taken, losses(broker)]).toEqual([['small'], [`${'x'.repeat(200)} too-large`]]);
  });
});

test('a forwarded message goes without its properties on MQTT 3.1.1', async () => {
  const { client, link } = await connected({ protocolVersion: 4 });
  track(client.publish('a', 'one', { contentType: 'text/plain', messageExpirySeconds: 9, forwarded }));
  await settle();
  expect(link.take('publish')).toMatchObject([{ text: 'one' }]);
});

test('the next process knows that a stored message was forwarded', async () => {
  const database = new MemoryLevel();
  const first = offline({ store: levelStore(database) });
  await enqueueAll(first.client, ['a'], 1, { qos: 2, forwarded });
  const closing = first.client.close({ timeoutMs: 0 });
  await advance(100);
  await closing;

  const broker = judging(undefined, { connack: () => ({ maximumQoS: 1 }) });
  const client = broker.client({ store: levelStore(database) });
  await flushed(client);
  expect([client.hasStore, broker.seen]).toMatchObject([true, [{ text: 'a0', qos: 1 }]]);
});
