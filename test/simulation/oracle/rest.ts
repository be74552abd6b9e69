/** What must come true once the faults have ended. */

/** Says what has yet to happen, or nothing if all is at rest. */
export function unfinishedBusiness(world) {
  const { program, link } = world;
  if (program.state !== 'open') return 'close() has not returned';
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
  const stats = program.client.stats();
  const unsettled = program.unsettled(false);
  if (unsettled) return unsettled;
  if (delivery) return `${delivery.message.label} is not acknowledged`;
  if (stats.queued + stats.inbox > 0) return `the queue holds ${stats.queued} messages and the inbox ${stats.inbox}`;
  if (link.up.arrived < link.up.sent || link.down.arrived < link.down.sent) return 'the link is busy';
  // A PUBREL that only frees an old id has nobody waiting for it, and is sent again on the next link.
  for (const { type } of link.referee.unanswered.values()) if (type !== 'pubrel') return `a ${type} is not answered`;
  return world.disk?.isBehind ? 'the store is busy' : subscriptionMismatch(world);
}

export function checkAtRest(world) {
  world.outbound.checkNoneLost();
  world.program.inbound.checkNoneLost();
  if (world.disk?.messages.size > 0) world.fail('use of the store', 'it still holds a message that is done with');
}

/** The broker must come to have the filters of the live subscriptions, and none that this process has ended. */
function subscriptionMismatch({ program, link, outbound }) {
  const atBroker = link.broker.session.subscriptions;
  const live = program.subscriptions.filter(({ state }) => state === 'live');
  for (const { name, filters, qos } of live) {
    for (const filter of filters) {
      const found = atBroker.get(filter);
      if (!found) return `the broker lacks ${filter} of ${name}`;
      if (found.qos < Math.min(qos, found.maximumQoS)) return `the broker has ${filter} of ${name} at QoS ${found.qos}`;
    }
  }
  for (const [filter, { link: madeOn }] of atBroker) {
    // What an earlier process subscribed to stays until the program itself ends it.
    const isOurs = madeOn.referee.program === program || program.inbound.unsubscribed.has(filter);
    if (!filter.includes('in/') || !isOurs || live.some(({ filters }) => filters.has(filter))) continue;
    // A broker that refuses a filter does not say whether it has it from before. Its messages then match nothing.
    const wasRefused = program.subscriptions.some(({ asked, causes }) => causes.size > 0 && asked.includes(filter));
    if (!wasRefused && !outbound.wasOnTrial('unsubscribe')) return `the broker still has ${filter}`;
  }
  return undefined;
}
