import { StallWatch } from '../../base/stall-watch.js';
import type { Context } from '../context.js';
import { inboxTimers } from '../timers.js';
import type { AckOrder } from './acks.js';
import type { Dispatcher } from './dispatcher.js';
import { EntryState, type InboundMessage } from './message.js';
import { blockageWarning } from './warnings.js';

/**
 * Warns, once for each subscription, of a message that has held up the others for long. It observes the message that holds
 * up the acknowledgements, or else the last one before the link was paused.
 */
export class BlockageWatch extends StallWatch<InboundMessage> {
  constructor({ clock, settings, log }: Context, acks: AckOrder, dispatcher: Dispatcher) {
    const { inbox } = dispatcher;
    const { stall } = inboxTimers(settings.inbox);
    super(clock, stall, (message) => {
      const blocksAcks = message === acks.blocking;
      for (const entry of inbox.isClosed ? [] : message.entries()) {
        const { owner } = entry;
        const isToBlame = blocksAcks ? !entry.isAcknowledged && entry.state !== EntryState.Following : entry.isWaiting;
        // A handler that is being retried has its own warnings, with the error.
        const isRetried = !entry.list && entry.isRetried;
        if (!isToBlame || isRetried || dispatcher.unclaimed.willFree(owner) || !owner.shouldWarn('blockage')) continue;
        log.warn({ subscription: owner.name, topic: message.packet.topic }, blockageWarning(entry, stall));
      }
    });
  }
}
