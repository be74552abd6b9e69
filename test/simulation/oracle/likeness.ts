/** Finds the earlier arrivals that a new one may be taken for, and those that it plainly repeats. */
import { passesForCopy, passesForResend, passesForUnreleased } from './allowances.js';

/** `earlier` are the arrivals of this process. `isHeld` says whether the program has yet to finish with one. */
export function findResend(arrival, earlier, isHeld) {
  const { delivery, referee, previous, packetId, qos } = arrival;
  const { world, program } = referee;
  if (qos === 0) return;
  const last = earlier.findLast((other) => other.delivery === delivery && other.referee.era === referee.era);
  if (qos === 1) {
    arrival.mayResend = earlier.filter((held) => passesForResend(arrival, held));
    const isNext = last?.packetId === packetId && last.referee === referee.predecessor;
    arrival.isPlainResend = isNext && (!previous || previous.isPlainResend) && !last.isAcknowledged && isHeld(last);
    if (arrival.isPlainResend) arrival.repeats.push(last, ...last.repeats);
  } else {
    const known = world.unreleased.filter((other) => world.disk || other.referee.program === program);
    arrival.mayResend = known.filter((other) => passesForUnreleased(arrival, other));
    if (last) arrival.repeats.push(last, ...last.repeats);
    // A store remembers what the process before has acknowledged.
    arrival.isKnownToStore = Boolean(world.disk) && !last && delivery.acknowledgedInEra === referee.era;
    world.unreleased.push(arrival);
  }
  const mayBeResend = arrival.mayResend.length > 0 || (qos === 2 && delivery.wasRead);
  arrival.isAmongResends = mayBeResend && (!previous || previous.isAmongResends);
  delivery.wasRead = true;
}

export function findCopies(arrival) {
  const inARow = [];
  for (let other = arrival.previous; other && passesForCopy(arrival, [other]); other = other.previous) {
    if (!passesForCopy(other, inARow)) break;
    inARow.push(other);
  }
  arrival.mayCopy = [...inARow];
  for (const other of inARow) other.mayCopy.push(arrival);
  // A share's copy is a job of its own, and among lookalikes nothing shows where the copies of one message begin.
  const isPlain = ({ message, delivery, retain, subscribes, tapChanges }) =>
    message === arrival.message &&
    subscribes === arrival.subscribes &&
    tapChanges === arrival.tapChanges &&
    !message.likeness &&
    !retain &&
    !delivery.filters[0].startsWith('$');
  if (!isPlain(arrival) || !inARow.every(isPlain)) return;
  arrival.copies = inARow.every(({ qos }) => qos > 0 || arrival.qos === 0) ? inARow : [];
}
