/** Judges a `drain()` that has just resolved. */
export function checkDrained(program, source) {
  const { world, inbound } = program;
  const fail = (what) => world.fail('drain', `${source.name} is drained, and ${what}`);
  const referee = world.presentReferee;
  world.count('drains');
  // It covers the broker that it ended on, which a failback may have left in the same turn.
  if (referee?.predecessor?.isLeftByFailback && referee.acceptedInTurn === world.loop.turn) return;
  for (const arrival of inbound.arrivals.filter((one) => inbound.claims.owed(one).includes(source))) {
    const { label } = arrival.message;
    if (inbound.isUnfinishedBy(source, arrival)) fail(`has not finished with ${label}`);
    const isAwaited = arrival.qos > 0 && arrival.referee === referee && arrival.owners.includes(source);
    // A replay may have been another subscription's alone.
    if (isAwaited && !arrival.isAcknowledged && !arrival.delivery.isReplay) fail(`${label} is not acknowledged`);
    if (arrival.turn > source.drainedFromTurn) world.count('messages that came during a drain');
  }
  // The broker may have lost the link since its last answer, or have ended the subscription itself.
  const link = referee?.link;
  if (!link || link.broker.connection !== link.connection || source.causes.size > 0) return;
  const { subscriptions, unacknowledged, queued } = link.broker.session;
  // Of two drains of one filter, the last to leave it has it.
  const isLeftTo = (other, filter) => other !== source && other.pendingDrains > 0 && other.asked.includes(filter);
  const isItsOwn = (filter) =>
    source.filters.has(filter) &&
    !source.ceded.has(filter) &&
    !program.subscriptions.some((other) => isLeftTo(other, filter));
  // Beside a tap the filter stays, and messages go on coming.
  const isTapped = (filter) => program.taps.some((tap) => tap.filter === filter);
  const filter = [...subscriptions.keys()].find((one) => isItsOwn(one) && !isTapped(one));
  if (filter) fail(`the broker still has ${filter}`);
  const isDue = ({ filters, message }) =>
    filters.some((one) => isItsOwn(one) && !(isTapped(one) && message.number > source.incomingBeforeDrain));
  const wasDropped = ({ message }) => inbound.ofMessage(message).some(({ droppedAs }) => droppedAs);
  const left = [...unacknowledged.values(), ...queued].find(
    (one) => !one.isReleased && !one.isReplay && isDue(one) && !wasDropped(one),
  );
  if (left) fail(`${left.message.label} is left in the broker's session`);
}
