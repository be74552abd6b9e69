/** What must come true once the faults have ended. */
import { matches } from '../world/broker-session.js';
import { mayStayAfterFailure } from './allowances.js';
import { failbackLeft } from './failback.js';
import { REPLY_TOPICS } from './manual.js';
import { staleValue } from './retained.js';

/** Says what has yet to happen, or nothing if all is at rest. */
export function unfinishedBusiness(world) {
  const { program, link } = world;
  if (program.state !== 'open') return 'close() has not returned';
  if (program.toResubscribe.length > 0) return 'the program has subscriptions to make';
  if (link?.hasVanished) {
    // With the keep-alive off and nothing to send, MQTT gives a client no way to notice.
    if (link.referee.keepAliveMs === 0) link.cut('reset');
    return 'the client has not noticed that its link is dead';
  }
  if (!link || program.client.state !== 'connected' || link.broker.connection !== link.connection) {
    return 'the client is not connected';
  }
  const { queued, unacknowledged } = link.broker.session;
  const [delivery] = [...unacknowledged.values(), ...queued];
  const unsettled = program.unsettled(false);
  if (unsettled) return unsettled;
  if (delivery) return `${delivery.message.label} is not acknowledged`;
  if (link.up.arrived < link.up.sent || link.down.arrived < link.down.sent) return 'the link is busy';
  // Nobody waits for a PUBREL that only frees an old id, or a SUBSCRIBE that only repeats what the session should have.
  for (const { type } of link.referee.unanswered.values()) {
    const isRepeat = type === 'subscribe' && link.referee.sessionPresent;
    if (type !== 'pubrel' && !isRepeat) return `a ${type} is not answered`;
  }
  if (world.disk?.messages.size > 0) return 'the store still holds a message that is done with';
  return world.disk?.isBehind ? 'the store is busy' : (failbackLeft(world) ?? subscriptionMismatch(world));
}

/** The rule that is broken if things stay as they are, and how. */
export function outstanding(world) {
  const business = unfinishedBusiness(world);
  if (business) return ['progress', business];
  const lost = world.outbound.missing() ?? world.program.inbound.missing();
  if (lost) return ['nothing is lost', lost];
  const stale = staleValue(world);
  return stale && ['retained', stale];
}

/** The broker must come to have the filters of the live subscriptions, and none that this process has ended. */
function subscriptionMismatch({ program, programs, link, outbound, brokers }) {
  const atBroker = link.broker.session.subscriptions;
  const live = program.subscriptions.filter(({ state }) => state === 'live');
  for (const { name, filters, qos } of live) {
    for (const filter of filters) {
      const found = atBroker.get(filter);
      // MQTT 3.1.1 has one code for every refusal, so the client goes on trying.
      if (link.version === 4 && link.broker.forbidden.has(filter)) continue;
      // A check is timed only once a ping has passed it, so with the keep-alive off its lost answer goes unnoticed.
      if (!found && link.referee.keepAliveMs === 0 && link.referee.unanswered.size > 0) link.cut('reset');
      if (!found) return `the broker lacks ${filter} of ${name}`;
      if (found.qos < Math.min(qos, found.maximumQoS)) return `the broker has ${filter} of ${name} at QoS ${found.qos}`;
    }
  }
  const unheard = program.taps.find(({ isOver, filter, causes }) => !isOver && !atBroker.has(filter) && !causes.size);
  if (unheard && link.referee.keepAliveMs === 0 && link.referee.unanswered.size > 0) link.cut('reset');
  if (unheard) return `the broker lacks ${unheard.filter} of ${unheard.name}`;
  for (const [filter, { link: madeOn, isRevived }] of atBroker) {
    // What an earlier process subscribed to stays until the program itself ends it.
    const isOurs = madeOn.referee.program === program || program.unsubscribed.has(filter);
    if (REPLY_TOPICS.includes(filter) || isRevived || !isOurs || live.some(({ filters }) => filters.has(filter)))
      continue;
    // A tap leaves in place what it takes for the filter of an earlier process.
    const taps = program.taps.filter((tap) => tap.filter === filter);
    // After a move between brokers or a lost CONNACK, the client cannot tell its own session from such a one.
    const mayBeBacklog = ({ qos, referee, message }) =>
      qos > 0 &&
      referee.sessionPresent &&
      (brokers.length > 1 || referee.isInherited) &&
      matches(filter, message.topic);
    const mayBeInherited = programs.length > 1 || program.inbound.arrivals.some(mayBeBacklog);
    if (taps.some(({ isOver, causes }) => !isOver || causes.size > 0 || mayBeInherited)) continue;
    if (mayStayAfterFailure(program, filter)) continue;
    // A broker that refuses a filter does not say whether it has it from before. Its messages then match nothing.
    const wasRefused = program.subscriptions.some(({ asked, causes }) => causes.size > 0 && asked.includes(filter));
    if (!wasRefused && !outbound.strikes.condemn('unsubscribe')) return `the broker still has ${filter}`;
  }
  return undefined;
}
