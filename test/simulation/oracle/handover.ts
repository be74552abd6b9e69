import { givesWayToResend } from './allowances.js';
import { hasFailed, isStillOwed } from './claims.js';
import { EXPIRY_GRACE_MS } from './manual.js';
import { checkReplay } from './retained.js';
import { checkInbox } from './room.js';

/** A reader has a message. The program says here what becomes of it. */
export class Handover {
  finishedInTurn = undefined;
  /** The program has failed on it, so it must come again. */
  isPutBack = false;

  constructor({ world, program, claims }, source, arrival, topic) {
    Object.assign(this, { world, program, source, arrival, turn: world.loop.turn, at: world.loop.now });
    // The program cannot see for which unread subscription the client's stream has a message.
    const isUnread = (one) => !one.isReadAtOnce || (one.causes.size > 0 && one.firstReadTurn >= this.turn);
    const unread = source === program.rest ? claims.matching(topic).filter(isUnread) : [];
    this.modes = new Set([source.ack ?? world.settings.ack, ...unread.map(({ ack }) => ack)]);
  }

  get isFinished() {
    return this.finishedInTurn !== undefined;
  }

  get isDone() {
    return this.isFinished || this.modes.has('on-arrival');
  }

  get hasExpired() {
    return this.world.loop.now >= this.arrival.expiresAt + EXPIRY_GRACE_MS;
  }

  /** Call each time that a handler is given it. */
  checkFresh() {
    const lateMs = this.world.loop.now - this.arrival.expiresAt;
    if (lateMs <= EXPIRY_GRACE_MS) return;
    this.program.inbound.fail('expiry', this.arrival, `was handed over ${lateMs} ms after its expiry`);
  }

  finish() {
    if (!this.isFinished) this.world.trace?.(`${this.source.name} finishes ${this.arrival?.message.label}`);
    this.finishedInTurn ??= this.world.loop.turn;
  }

  putBack() {
    this.world.trace?.(`${this.source.name} fails on ${this.arrival?.message.label}`);
    this.isPutBack = true;
    if (this.modes.has('on-arrival')) this.isGivenUp = true;
  }

  /** The same reader goes on with it, so it was not put back after all. */
  resume() {
    this.isPutBack = false;
  }

  mustBeDropped() {
    this.finish();
    this.isGivenUp = true;
    this.program.afterTurn.push(() => {
      this.resume();
      if (this.arrival.isFailureReported) return;
      this.program.inbound.fail('losses are reported', this.arrival, 'failed in listen(), with no event');
    });
  }
}

/** `progress` is how far in the order of arrival this reader has come. */
export function checkHandover(inbound, handover, received, progress) {
  const { arrival, source } = handover;
  const isRepeat = arrival.handovers.some((one) => one.source === source);
  if (!isRepeat) inbound.program.afterTurn.push(() => checkRoute(inbound, arrival, source));
  if (arrival.isLeftByFailback) inbound.fail('failback', arrival, 'was handed over at QoS 2, and can have no PUBREC');
  checkOnce(inbound, arrival, source);
  checkLeftMessage(inbound, arrival, source);
  if (!isRepeat) checkReplay(inbound, arrival, source);
  if (!isRepeat && !arrival.handovers.some((one) => one.isPutBack && one.source === inbound.program.rest))
    checkOrder(inbound, arrival, source, progress);
  handover.checkFresh();
  checkTimeLeft(inbound, arrival, received);
  checkInbox(inbound, arrival);
}

function checkRoute(inbound, arrival, source) {
  const { claims, program, world } = inbound;
  const { message, owners, delivery, named } = arrival;
  const matching = claims.matching(message.topic);
  if (source !== program.rest) {
    if (!matching.includes(source)) inbound.fail('routing', arrival, `went to ${source.name}, which it does not match`);
    // One copy stands for all.
    if ([arrival, ...arrival.mayCopy].every((copy) => claims.isForOthers(copy, source)))
      inbound.fail('routing', arrival, `went to ${source.name}, and names others`);
    return;
  }
  // What a failed `subscribe()` held is routed anew, and by then the others may have been revoked.
  // With no identifier, so is the backlog of one that resolved before its SUBACK, and was never granted.
  const isMade = ({ handle, ungranted }) => handle && (named.length > 0 || ungranted.size === 0);
  const wereAllMade = (named.length > 0 ? owners : matching).every(isMade);
  // What a drain hands back is routed anew too, and one that has ceded the filter is no longer its owner.
  const hasCeded = ({ ceded }) => owners.some(hasFailed) && delivery.filters.some((filter) => ceded.has(filter));
  // What also names a filter that nobody has is owed to the client's stream once its owner is revoked.
  const isOwned = owners.some(
    (one) =>
      isStillOwed(one, delivery) && !hasCeded(one) && (one.causes.size === 0 || (wereAllMade && !arrival.isStray)),
  );
  // A subscription may be refused just as it is made, before its reader has started.
  const wasUnread = ({ isReadAtOnce, causes, firstReadTurn }) =>
    (!isReadAtOnce || causes.size > 0) && firstReadTurn >= world.loop.turn;
  if (isOwned && !matching.some(wasUnread)) {
    inbound.fail('routing', arrival, "went to the client's stream, though its subscriptions are read");
  }
}

/** A repeat at QoS 1 is normal, so only the plainest resends and copies must be recognised. */
function checkOnce(inbound, arrival, source) {
  const { owners, repeats, copies } = arrival;
  const isAsCareful = (copy) => new Set([...owners, ...copy.owners].map(({ ack }) => ack)).size === 1;
  const isItsCopy = (copy) =>
    source === inbound.program.rest
      ? isAsCareful(copy) && owners.length > 0 && copy.owners.length > 0
      : owners.includes(source) && copy.owners.includes(source);
  if (arrival.isKnownToStore) inbound.fail('no doubles', arrival, 'was handed over again after a restart');
  const hasHad = ({ handovers }) => handovers.some((one) => one.source === source && !one.isPutBack);
  const { changes, tapChanges } = inbound.claims;
  const hasSameFilters = arrival.filterChanges === changes && arrival.tapChanges === tapChanges;
  if ([arrival, ...repeats, ...(hasSameFilters ? copies.filter(isItsCopy) : [])].some(hasHad)) {
    inbound.fail('no doubles', arrival, `was handed to ${source.name} once too often`);
  }
}

/** The message at which a loop was left comes next, and not at once time after time. */
function checkLeftMessage(inbound, arrival, source) {
  const { leftAt } = source;
  source.leftAt = undefined;
  if (!leftAt || leftAt.isFinished) return;
  const left = leftAt.arrival;
  const { now } = inbound.world.loop;
  if (left === arrival) {
    const atOnce = left.handovers.filter((one) => one.source === source && one.at === now && one.wasLeft);
    if (atOnce.length > 2) inbound.fail('no spinning', left, `keeps coming back to ${source.name} with no pause`);
    return;
  }
  inbound.program.afterTurn.push(() => {
    const wasResent = inbound.arrivals.some((later) => givesWayToResend(left, later));
    if (left.droppedAs || wasResent || arrival.number < left.number || source === inbound.program.rest) return;
    inbound.fail(
      'order',
      arrival,
      `was handed to ${source.name} before ${left.message.label}, at which its loop was left`,
    );
  });
}

function checkOrder(inbound, arrival, source, progress) {
  const { owners, heirs, qos, number, message } = arrival;
  const isRest = source === inbound.program.rest;
  // What was kept for a subscription that never came goes by topic, behind what the others have had meanwhile.
  if (isRest ? arrival.isForTap && owners.length === 0 : !owners.includes(source) && !heirs.includes(source)) return;
  // The client's stream merges subscriptions, each from when it is made. A message that finds no room at QoS 1 or 2
  // comes again behind those at QoS 0, but then as another arrival.
  const line = `${qos > 0} ${isRest ? [message.topic, ...arrival.delivery.filters, ...owners.map(({ name }) => name)] : ''}`;
  if (number > (progress.get(line) ?? 0)) return void progress.set(line, number);
  inbound.program.afterTurn.push(() => {
    const holders = arrival.named.length > 0 ? [...owners, ...heirs] : inbound.claims.matching(message.topic);
    if (!holders.some(hasFailed)) inbound.fail('order', arrival, `was handed to ${source.name} behind a later one`);
  });
}

function checkTimeLeft(inbound, arrival, { messageExpirySeconds: seconds }) {
  const leftMs = arrival.expiresAt - inbound.world.loop.now;
  const isRight = leftMs === Infinity ? seconds === undefined : Math.abs(1000 * seconds - Math.max(0, leftMs)) <= 1000;
  if (!isRight) inbound.fail('expiry', arrival, `says ${seconds} s with ${leftMs} ms left`);
}
