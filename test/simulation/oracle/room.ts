/** How full the queue and the inbox may be, and how full they surely are, by what has been seen of their messages. */

/** No less than what the properties of a story's message add to its size. */
const PROPERTY_BYTES = 50;

/** Whether the queue may lack room for this message. It counts every other that the client may still have. */
export function queueMayBeFull(world, message) {
  const { maxMessages, maxBytes } = world.settings.queue;
  if (maxMessages === Infinity && maxBytes === Infinity) return false;
  const others = world.outbound.all().filter((one) => one !== message && mayBeQueued(world, one));
  const size = (one) => sizeOf(one) + (one.tagged || one.kind === 'request' ? PROPERTY_BYTES : 0);
  return others.length >= maxMessages || (others.length > 0 && sum([message, ...others], size) > maxBytes);
}

/** Whether the messages that are surely in the queue are more than it may hold. */
export function queueIsOverfull({ settings }, unsettled) {
  const { maxMessages, maxBytes } = settings.queue;
  const isCounted = ({ kind, isResolved, qos, urgent, replace }) =>
    kind === 'enqueue' && isResolved && qos > 0 && !urgent && !replace;
  const counted = unsettled.filter(isCounted);
  return counted.length > maxMessages || (counted.length > 1 && sum(counted, sizeOf) > maxBytes);
}

/** Counts every arrival that the client may have had in this turn. */
export function inboxMayBeFull(inbound) {
  const { maxMessages, maxBytes } = inbound.world.settings.inbox;
  if (inbound.arrivals.length < maxMessages && maxBytes === Infinity) return false;
  const waiting = inbound.arrivals.filter((one) => mayBeInInbox(inbound, one));
  return waiting.length >= maxMessages || sum(waiting, ({ message }) => sizeOf(message) + PROPERTY_BYTES) >= maxBytes;
}

/**
 * A message that is handed over for the first time was in the inbox when each later one came. Retained messages have room
 * of their own.
 */
export function checkInbox({ world, arrivals }, { number, retain, handovers, message }) {
  const { maxMessages, maxBytes, pastFull } = world.settings.inbox;
  if (retain || handovers.length > 0) return;
  for (const later of arrivals.slice(number - 1)) {
    if (later.turn === world.loop.turn) return;
    const sizes = (later.sizesInInbox ??= []);
    if (sizes.push(sizeOf(message)) <= pastFull + 1) continue;
    const fitting = sizes.toSorted((a, b) => a - b).slice(0, -pastFull - 1);
    if (fitting.length >= maxMessages || sum(fitting, (size) => size) >= maxBytes) {
      world.fail('bounds', `the inbox held ${sizes.length} messages when ${later.message.label} had come`);
    }
  }
}

export function mayBeQueued({ program, loop, link }, message) {
  const { qos, sent, answers, error } = message;
  if (message.program !== program && !message.wasOnDisk) return false;
  if (message.isRewound || message.mayStay || message.changedInTurn === loop.turn) return true;
  if (qos === 0 && sent) return sent.turn === loop.turn || link?.wasBackedUp;
  return !(
    (answers.puback < 0x80 && !sent.isRefused) ||
    answers.pubcomp !== undefined ||
    (error && message.program === program && (error.delivery === 'not-sent' || sent?.isRefused))
  );
}

function mayBeInInbox(inbound, arrival) {
  const { turn } = inbound.world.loop;
  if (arrival.droppedInTurn < turn && arrival.handovers.length === 0) return false;
  if (arrival.isStray || (arrival.qos > 0 && !(arrival.acknowledgedInTurn < turn))) return true;
  const hasRead = (source) => inbound.handoversTo(source, [arrival]).some((one) => one.finishedInTurn < turn);
  return !inbound.claims.matching(arrival.message.topic).every(hasRead);
}

function sizeOf({ topic, payload }) {
  return topic.length + payload.length;
}

function sum(items, valueOf) {
  return items.reduce((total, item) => total + valueOf(item), 0);
}
