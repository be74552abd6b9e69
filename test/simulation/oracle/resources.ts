/** What a client may leave behind when it has closed. */
import { getEventListeners } from 'node:events';
import { HANG_UP_MS } from './manual.js';

/** A timer of 0 ms takes one, and there may be a few in a row. */
const TIMER_SLACK_MS = 5;
/** `close()` also waits for the store, which takes this many calls at most. */
const STORE_CALLS_IN_CLOSE = 40;

export function checkClosed(program) {
  const { world, client, signals, closing } = program;
  const leak = (what) => world.fail('close leaves nothing', what);
  const lateMs = world.loop.now - closing?.deadline;
  if (lateMs > HANG_UP_MS + TIMER_SLACK_MS + STORE_CALLS_IN_CLOSE * (world.disk ? (world.setup.diskMs ?? 0) : 0)) {
    world.fail('close is prompt', `it returned ${lateMs} ms after its timeout`);
  }
  if (client.state !== 'closed') leak(`the state is ${client.state}`);
  // A `forEach` whose handler has failed lets input have one turn before it rejects.
  const isLastTurn = ({ at }) => at === world.loop.now && program.unsettled(true);
  if (![...world.loop.clientTimers].every(isLastTurn)) leak('a timer is still set');
  if (world.links.some(({ isAbandoned }) => !isAbandoned)) leak('a socket is still open');
  if (world.disk?.isOpen) leak('the store is still open');
  // A `forEach` rightly watches its signal until its running handlers have ended.
  if (!program.unsettled(true) && signals.some((signal) => getEventListeners(signal, 'abort').length > 0)) {
    leak('a signal still has a listener');
  }
  const unsettled = program.unsettled(false);
  if (unsettled && !/^(loop|forEach|batches|listen|receive) /.test(unsettled))
    world.fail('promises settle', `closed, and ${unsettled}`);
}
