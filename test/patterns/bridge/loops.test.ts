import { expect, test } from '@jest/globals';
import { bridge } from '../../../src/index.js';
import { advance, track, useVirtualTime } from '../../support/scripted-broker.js';
import { source } from './support.js';

useVirtualTime();

const addPrefix = (name) => `site/${name}`;
const removePrefix = (name) => name.slice('site/'.length);
const LOOP = { code: 'unsupported', message: expect.stringMatching(/would be carried back/) };

/** Starts both directions, with the clients connected or not. */
async function both(out, back, { versions = [5, 4], isConnected = true, hasSession = undefined } = {}) {
  const brokers = [source(), source()].map((broker) => Object.assign(broker, { hasSession }));
  const [a, b] = brokers.map((broker, index) =>
    broker.client({ brokers: `mqtt://host${index}`, protocolVersion: versions[index] }),
  );
  if (isConnected) await advance(10);
  const outcomes = [track(bridge(a, b, out)), track(bridge(b, a, back))];
  await advance(10);
  return { brokers, outcomes, states: outcomes.map(({ state }) => state) };
}

test.each([
  [[4, 4], true],
  [[5, 4], true],
  [[4, 5], true],
  [[4, 4], false],
  [[5, 4], false],
])(
  'with the versions %j, the second bridge over a filter is refused before it subscribes (connected: %s)',
  async (versions, isConnected) => {
    const { brokers, outcomes, states } = await both({ filters: 'a/#' }, { filters: 'a/#' }, { versions, isConnected });
    expect(states).toEqual(['pending', 'rejected']);
    expect(outcomes[1].error).toMatchObject(LOOP);
    expect(brokers.map(({ subscribes }) => subscribes.length)).toEqual([1, 0]);
  },
);

test.each([
  ['filters that meet in part', { filters: 'a/+/c' }, { filters: '+/b/#' }, 'rejected'],
  ['a prefix alone', { filters: '#', topic: addPrefix }, { filters: 'site/cmd/#', topic: removePrefix }, 'rejected'],
  [
    'a prefix, and filters that meet in part',
    { filters: 'a/+', topic: addPrefix },
    { filters: 'site/+/b', topic: removePrefix },
    'rejected',
  ],
  ['filters that do not meet', { filters: 'a/+' }, { filters: ['b/#', 'a/b/c', 'a'] }, 'pending'],
  [
    'a prefix, and filters that do not meet',
    { filters: 'up/#', topic: addPrefix },
    { filters: 'site/down/#', topic: removePrefix },
    'pending',
  ],
  [
    'one filter, renamed apart',
    { filters: 'a/#', topic: addPrefix },
    { filters: 'a/#', topic: (name) => `cloud/${name}` },
    'pending',
  ],
  [
    'topics that are left out',
    { filters: '#', topic: (name) => (name.startsWith('cmd') ? undefined : name) },
    { filters: 'cmd/#' },
    'pending',
  ],
])('on MQTT 3.1.1, two directions with %s', async (_name, out, back, state) => {
  expect((await both(out, back, { versions: [4, 4] })).states).toEqual(['pending', state]);
});

test('a loop that no made-up name shows stops the bridge, before its message leaves or is acknowledged', async () => {
  const { brokers, outcomes } = await both(
    { filters: 'a/+', topic: (name) => (name === 'a/7' ? 'b' : name) },
    { filters: 'b' },
  );
  await brokers[0].deliver([{ topic: 'a/7', payload: 'one' }]);
  await advance(10);
  expect(outcomes[0].error).toMatchObject(LOOP);
  expect([brokers[0].acknowledged, brokers[1].link.take('publish')]).toEqual([[], []]);
});

test('on MQTT 5 both run, and neither asks for a replay that would go back', async () => {
  const { brokers, states } = await both({ filters: '#' }, { filters: '#' }, { versions: [5, 5], hasSession: true });
  await advance(10_000);
  expect(states).toEqual(['pending', 'pending']);
  for (const { subscribes } of brokers) expect(subscribes).toMatchObject([{ noLocal: true, retainHandling: 1 }]);
});

test('a shared subscription is bridged, but not in both directions', async () => {
  const { brokers, outcomes, states } = await both(
    { filters: '$share/g/a/#' },
    { filters: 'a/b' },
    { versions: [5, 5] },
  );
  expect([states, brokers[0].subscribes[0].noLocal]).toEqual([['pending', 'rejected'], false]);
  expect(outcomes[1].error.message).toMatch(/a shared subscription cannot/);
});

test('a second direction with clients of its own is refused, since noLocal does not know them', async () => {
  const [a, b, c, d] = ['one', 'two', 'two', 'one'].map((host) => source().client({ brokers: host }));
  const outcomes = [track(bridge(a, b, { filters: '#' })), track(bridge(c, d, { filters: '#' }))];
  await advance(10);
  expect(outcomes).toMatchObject([
    { state: 'pending' },
    { error: { message: expect.stringMatching(/different clients/) } },
  ]);
});

test('a broker that turns out to have only MQTT 3.1.1 is bridged from, also after a failover', async () => {
  const [near, far] = [source(), source()];
  const speak = near.onLink;
  near.onLink = (link) => {
    speak(link);
    const { onPacket } = link;
    const isRefused = ({ type }) => type === 'connect' && link.host === 'old' && link.version === 5;
    link.onPacket = (packet) => (isRefused(packet) ? link.write(Buffer.of(0x20, 2, 0, 1)) : onPacket(packet));
  };
  const from = near.client({ brokers: ['new', 'old'] });
  const running = track(bridge(from, far.client(), { filters: '#' }));
  await advance(10);
  await near.deliver(['a0']);
  near.down.add('new');
  await near.link.cut();
  await advance(5_000);
  await near.deliver(['a1']);
  await advance(10);
  expect([running.state, from.connection?.protocolVersion, near.acknowledged]).toEqual(['pending', 4, ['a0', 'a1']]);
  expect(far.link.take('publish').map(({ text }) => text)).toEqual(['a0', 'a1']);
});
