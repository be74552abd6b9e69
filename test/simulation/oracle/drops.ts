import { hasFailed } from './claims.js';
import { EXPIRY_GRACE_MS, HOLDS_KEPT } from './manual.js';
import { inboxMayBeFull } from './room.js';

/** Whether something has happened that allows the client to drop what it received with this code. */
export function hadCauseToDrop(inbound, arrival, code) {
  const { world, program } = inbound;
  const { handovers, message, qos, expiresAt } = arrival;
  switch (code) {
    case 'closed':
      return program.state !== 'open';
    case 'handler-failed':
      return handovers.some(({ isGivenUp, isPutBack }) => isGivenUp || (isPutBack && program.state !== 'open'));
    case 'protocol-error':
      return message.odd === 'topic';
    case 'expired':
      return world.loop.now >= expiresAt + EXPIRY_GRACE_MS;
    case 'inbox-full':
      return inboxMayBeFull(inbound) && (qos === 0 || world.settings.sessionExpirySeconds === 0 || arrival.isStray);
    case 'unclaimed':
      return (
        isUnclaimed(inbound, arrival) &&
        (isKeptLongEnough(inbound, arrival) || inboxMayBeFull(inbound) || program.state !== 'open')
      );
    default:
      return false;
  }
}

function isKeptLongEnough({ world }, { at }) {
  return world.loop.now >= at + HOLDS_KEPT * world.settings.inbox.holdUnclaimedMs;
}

function isUnclaimed({ world, claims }, arrival) {
  // The events come after the drops, so a listener of the first subscribes too late for the others.
  arrival.first.heirs = arrival.first.heirs.filter(({ madeTurn }) => madeTurn < world.loop.turn);
  // What a failed `subscribe()` held is reported, though a subscription that was revoked may still have it too.
  const holders = arrival.named.length > 0 ? arrival.owners : claims.matching(arrival.message.topic);
  // The program hears that a drain is cut short only after the event.
  const hasHandedBack = (one) => hasFailed(one) || one.drainSignals.some(({ aborted }) => aborted);
  const mayBeLeftOut = ({ causes }) => causes.size > 0 && (arrival.isStray || holders.some(hasHandedBack));
  return claims.owed(arrival).every(mayBeLeftOut);
}
