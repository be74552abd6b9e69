/** All that the oracle lets pass. Each is something that no client can know, or a limit that the manual states. */
import { matches } from '../world/broker-session.js';

// Receiving

/** A QoS 1 message passes for a held one of an earlier link with its id and content, until its link brings any other. */
export function passesForResend(arrival, held) {
  const { previous, referee, qos } = arrival;
  const isHeld = held.referee !== referee && held.referee.era === referee.era && !held.isAcknowledged;
  return qos === 1 && isHeld && looksTheSame(arrival, held) && (!previous || previous.isAmongResends);
}

/** A held message that is still unread gives way to one with its id and content that a later link brings. */
export function givesWayToResend(held, later) {
  return later.number > held.number && later.referee !== held.referee && looksTheSame(held, later);
}

/** A QoS 2 message passes for an unreleased one with its id and content, if a lost CONNACK hid that the session ended. */
export function passesForUnreleased(arrival, earlier) {
  const isHidden = earlier.delivery.session !== arrival.delivery.session && earlier.referee.era === arrival.referee.era;
  return arrival.qos === 2 && isHidden && looksTheSame(arrival, earlier);
}

/** A message passes for a copy of the equal ones right before it, if each names other filters and none has changed. */
export function passesForCopy(arrival, inARow) {
  const { content, retain, named, filterChanges } = arrival;
  const namesOthers = (other) => other.named.length > 0 && !other.named.some((filter) => named.includes(filter));
  const isCopy = (other) =>
    other.content === content && other.retain === retain && other.filterChanges === filterChanges && namesOthers(other);
  return named.length > 0 && inARow.every(isCopy);
}

/** A message that no subscription has claimed may be acknowledged once the process is `holdUnclaimedMs` old. */
export function mayStopWaiting(arrival, { world, startedAt }) {
  return wasPassedOn(arrival) && world.loop.now >= startedAt + world.settings.inbox.holdUnclaimedMs;
}

/** A message that names some of its filters does not show that an earlier process left the others without identifier. */
export function hidesItsFilter({ named, delivery }, { state, filters }, unnamed) {
  if (named.length === 0 || named.some((filter) => filters.has(filter))) return false;
  return state !== 'live' || !delivery.filters.some((filter) => filters.has(filter) && unnamed.has(filter));
}

/** A message that names no filter, or is no longer kept for the one that it names, goes with any that its topic matches. */
export function goesByTopic({ named, message }, filter, isNoLongerKept) {
  return (named.length === 0 || isNoLongerKept) && matches(filter, message.topic);
}

/** A message that came before its subscription is acknowledged on arrival if another that matches it says so. */
export function tookAnothersAckMode({ owners }, source, matching) {
  return (!owners.includes(source) || source.causes.size > 0) && matching.some(({ ack }) => ack === 'on-arrival');
}

/** What was held for a subscription that failed, or never came, is passed on late: behind what others have had since. */
export function wasPassedOn({ owners, isStray }) {
  return isStray || owners.some(({ state, handle }) => state === 'ended' && !handle);
}

/** A retained value that the broker drops for lack of room cannot be had before the next connection. */
export function wasWithheld({ droppedOn }, link) {
  return droppedOn === link;
}

// Sending

/** With no store, a process cannot know the QoS 2 ids that the one before it left with the broker. */
export function metStrangersId({ disk }, message, holder) {
  return !disk && holder?.program !== message.program;
}

/** If a lost CONNACK hid that the session ended, a PUBREL is answered as if the broker still had the message. */
export function wasReleasedInVain({ takenBy }, { era }, session) {
  return takenBy.some((one) => one.era === era && one.session !== session);
}

/** A kill takes the messages that were not promised to be on disk, and are not. */
export function diesWithProcess({ disk }, { kind, isStored, isResolved }, isOnDisk) {
  return !disk || kind === 'request' || !(isOnDisk || isStored || (kind === 'enqueue' && isResolved));
}

/** What a full disk gives up for a new message goes unreported if the process never hears that the write landed. */
export function wentUnheard({ wasExchangedUnheard }) {
  return wasExchangedUnheard;
}

/** A network that cuts the link each time that one packet is sent alone cannot be told from a broker that does. */
export function looksLikePoison({ settings }, strikes) {
  return strikes >= settings.queue.poisonAfter;
}

/** To a new process, a clock that is wrong by hours or years looks like time that has passed. */
export function mayMisjudgeAge({ program, clockErrors }, message) {
  return message.program !== program && clockErrors.has('plausible');
}

function looksTheSame(one, other) {
  return one.packetId === other.packetId && one.qos === other.qos && one.content === other.content;
}
