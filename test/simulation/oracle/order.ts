/** Which message may go before which. */
import { mayHaveBeenGiven, passesHeld, passesPutBack, wasWrittenLate } from './allowances.js';

/** Says what is wrong with sending this message now, if anything is. */
export function orderFault(world, message, referee) {
  // A message whose packet id is refused goes again under another, behind those that were already on the wire.
  if (message.hadIdRefused) return undefined;
  if (referee.carried.has(message) && !message.wasRefused) return 'was sent twice on one link';
  for (const { referee: other } of world.links) {
    if (other.highestNumber <= message.number) continue;
    if (other !== referee && (message.isRewound || other.carried.has(message) || other.released.has(message))) continue;
    for (const later of other.carried) {
      if (later.number <= message.number) continue;
      if (replaces(later, message) && other === referee) return `would overwrite ${later.label}, which replaces it`;
      // The next process sends both again, and in order.
      if (replaces(later, message) && later.isRewound) continue;
      if (!mayOvertake(world, later, message)) return `was overtaken by ${later.label}`;
    }
  }
  if (message.sent || mayHaveBeenGiven(world, message, referee.link) || message.program !== referee.program)
    return undefined;
  return waitingBefore(world, message, referee.program) ?? subscribeBefore(message, referee.program);
}

export function replaces(later, earlier) {
  return later.replace && earlier.replace && later.topic === earlier.topic && later.number > earlier.number;
}

function mayOvertake(world, later, message) {
  if ((later.urgent && !message.urgent) || message.wasRefused) return true;
  return passesHeld(world.outbound.refusals, later, message) || passesPutBack(world, later, message);
}

function waitingBefore({ outbound, loop, links }, message, program) {
  if (links.some((link) => wasWrittenLate(link) && link.referee.program === program)) return undefined;
  const queued = outbound.all().filter((one) => one.kind === 'enqueue' && one.resolvedInTurn < loop.turn);
  const successor = queued.find((one) => replaces(one, message));
  if (successor && !hasMissedItsTurn(outbound, message)) return `was sent after ${successor.label} had replaced it`;
  const isDue = (one) => one.urgent && !one.sent && !one.error && !one.isWrittenOff && !one.replace;
  // The program hears of a loss a little late.
  const isLost = (one) =>
    ['too-large', 'unsupported', 'expired'].some((code) => outbound.hadCauseToFail(one, { code }));
  const mayWait = (one) => outbound.refusals.mayBeHeld(one) || isLost(one);
  const urgent = !message.urgent && queued.find((one) => isDue(one) && !mayWait(one));
  return urgent ? `was sent before ${urgent.label}, which is urgent` : undefined;
}

/** A topic keeps its unsent value once a message that was queued behind an earlier one has been sent. */
function hasMissedItsTurn(outbound, message) {
  const all = outbound.all();
  const first = all.find((one) => replaces(message, one));
  return all.some(({ number, sent, urgent }) => number > first?.number && sent && urgent === message.urgent);
}

function subscribeBefore(message, program) {
  for (const { name, state, messagesBefore, unsent, filters, causes } of program.subscriptions) {
    if (state !== 'pending' || messagesBefore >= message.number || causes.size > 0) continue;
    if (program.state === 'open' && [...unsent].some((filter) => filters.has(filter))) {
      return `was sent before the SUBSCRIBE of ${name}, which was called first`;
    }
  }
  return undefined;
}
