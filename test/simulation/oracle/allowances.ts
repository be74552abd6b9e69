/** All that the oracle lets pass. Each is something that no client can know, or a limit that the manual states. */
import { matches } from '../world/broker-session.js';

// What is received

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

/** Once the process is `holdUnclaimedMs` old, an acknowledgement need not wait for a subscription that is yet to come. */
export function mayStopWaiting(arrival, source, { world, startedAt }) {
  const isLate = wasPassedOn(arrival) && !arrival.owners.includes(source);
  return isLate && world.loop.now >= startedAt + world.settings.inbox.holdUnclaimedMs;
}

/** What comes by a tap's filter is kept for a subscription to that filter, but its acknowledgement does not wait for one. */
export function cameForTapFirst({ isForTap, tapped, owners }, source) {
  return (isForTap || tapped.some((filter) => source.asked?.includes(filter))) && !owners.includes(source);
}

/** What a tap has drawn is kept only in the room that the inbox does not need. */
export function mayHaveGivenWay(arrival, arrivals) {
  return arrival.isForTap && arrivals.slice(arrivals.indexOf(arrival)).some(({ mayBePassedOver }) => mayBePassedOver);
}

/** A repeat that comes after a subscription has left its filter, or the broker has ended it, does not wait for it, though it must read the first. */
export function isRepeatForOthers({ first, owners, repeats }, source) {
  const hasLeft = source.causes.size > 0 || source.ceded?.size > 0;
  return hasLeft && first.owners.includes(source) && !owners.includes(source) && repeats.length === 0;
}

/** A message that names some of its filters does not show that an earlier subscription left the others without identifier. */
export function hidesItsFilter({ named }, { state, isUnnamed, filters }) {
  if (named.length === 0 || named.some((filter) => filters.has(filter))) return false;
  return state !== 'live' || !isUnnamed;
}

/** A message that names no filter, or is no longer kept for the one that it names, goes with any that its topic matches. */
export function goesByTopic({ named, message }, filter, isNoLongerKept) {
  return (named.length === 0 || isNoLongerKept) && matches(filter, message.topic);
}

/** A message that came before its subscription is acknowledged on arrival if another that matches it says so. */
export function tookAnothersAckMode({ owners }, source, matching) {
  return (!owners.includes(source) || source.causes.size > 0) && matching.some(({ ack }) => ack === 'on-arrival');
}

/** What was held for a subscription that failed, was drained or never came, is passed on late: behind what others have had since. */
export function wasPassedOn({ owners, isStray }) {
  return isStray || owners.some(({ state, handle, isHandedBack }) => isHandedBack || (state === 'ended' && !handle));
}

/** A `subscribe()` that fails leaves its filters in a session that another process may have begun. */
export function mayStayAfterFailure({ world, subscriptions, inbound }, filter) {
  const last = subscriptions.findLast(({ asked }) => asked.includes(filter));
  const hasFailed = last !== undefined && !last.handle && last.step.reader?.style !== 'listen';
  const mayBeAnothers = ({ referee }) =>
    referee.program === world.program && referee.sessionPresent && (referee.isInherited || world.brokers.length > 1);
  return hasFailed && !inbound.claims.hasEnded(filter) && world.links.some(mayBeAnothers);
}

/** A retained value that the broker drops for lack of room cannot be had before the next connection. */
export function wasWithheld({ droppedOn }, link) {
  return droppedOn === link;
}

// What is sent, and may be lost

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

/** A replaced message does not come back if the one that took its place in the queue fails. */
export function goesWithSuccessor({ settings }, { error, kind, isResolved, wasDropped }) {
  if (wasDropped) return true;
  if (!error || error.code === 'aborted' || error.code === 'store-failed') return false;
  return kind === 'enqueue' ? isResolved : !(error.code === 'queue-full' && settings.queue.whenFull === 'reject');
}

/** What a full disk gives up for a new message goes unreported if the process never hears that the write landed. */
export function wentUnheard({ wasExchangedUnheard }) {
  return wasExchangedUnheard;
}

/** A network that cuts the link, or loses the answer, each time that one packet is sent looks like a broker that does. */
export function looksLikePoison({ settings }, strikes) {
  return strikes >= settings.queue.poisonAfter;
}

/** A new process cannot tell how old a stored message is once the clock has been wrong. */
export function mayMisjudgeAge({ program, clockErrors }, message, clockError) {
  return message.program !== program && clockErrors.has(clockError);
}

// What is sent, and may be repeated or overtaken

/** A process that ends before the disk knows that a message was answered or held leaves it to be sent again. */
export function mayBeRewound(refusals, message, program, wasDiskBehind) {
  const { qos, answers, sent } = message;
  const hasMovedOn =
    qos === 0 || answers.puback !== undefined || sent?.isRefused || (sent && refusals.mayBeHeld(message));
  return wasDiskBehind || (program.state === 'dead' && hasMovedOn);
}

/** A new process does not know that the one before it had sent a message which was then put back in the queue. */
export function forgetsEarlierSend({ program }, { isRewound, sent, wasTakenBack }) {
  return isRewound || (sent.program !== program && wasTakenBack);
}

/** A message that is held before its PUBREL is sent again as new. */
export function isSentAsNew(refusals, message) {
  return refusals.mayBeHeld(message) && !message.isReleased;
}

/** A held message is passed by other topics, by calls that wait, by resends, and by a later one that tests a suspect topic. */
export function passesHeld(refusals, later, message) {
  const isAwaited = later.wasSentByCaller && (later.kind !== 'enqueue' || later.replace);
  const isApart = later.topic !== message.topic || later.urgent !== message.urgent;
  const isResend = later.wasInheritedInFlight || message.sent !== undefined;
  return refusals.mayBeHeld(message) && (isApart || isAwaited || isResend || refusals.isSuspect(message.topic));
}

/** An inherited message goes back to the queue with a refused one of its topic, and others may then pass it. */
export function passesPutBack({ program, outbound }, later, message) {
  const isRefusedBefore = (one) => one.wasRefused && one.topic === message.topic && one.number < message.number;
  const mayPass = later.wasInheritedInFlight || later.topic !== message.topic;
  return message.program !== program && mayPass && outbound.all().some(isRefusedBefore);
}

/** A link or a process that ended may have been about to write a message, which then counts as sent. */
export function mayHaveBeenGiven({ links }, { madeOn, madeInTurn, wasInheritedInFlight }, link) {
  if (wasInheritedInFlight) return true;
  const couldTakeIt = ({ referee }) => referee === madeOn || referee.acceptedInTurn >= madeInTurn;
  const endedAtOnce = ({ referee }) => referee.endedInTurn - Math.max(referee.acceptedInTurn, madeInTurn) <= 1;
  return links.some((other) => other !== link && couldTakeIt(other) && (endedAtOnce(other) || other.wasBackedUp));
}

/** What a socket that has made the client wait writes now was chosen earlier. */
export function wasWrittenLate({ wasBackedUp }) {
  return wasBackedUp;
}

function looksTheSame(one, other) {
  return one.packetId === other.packetId && one.qos === other.qos && one.content === other.content;
}
