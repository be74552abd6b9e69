import type { Totals } from '../records.js';
import type { LatestValues } from './latest.js';
import type { MessageList, OutboundMessage } from './message.js';
import type { Numbering } from './numbering.js';
import type { Settlement } from './settlement.js';
import type { Unsent } from './unsent.js';

/** The parts of the outbox that outlive a link, as the others see them. */
export interface OutboxParts extends Settlement {
  readonly totals: Totals;
  readonly unsent: Unsent;
  readonly numbering: Numbering;
  readonly latest: LatestValues;
  /** The lists of the messages that have left the queue, and those messages without the birth. */
  readonly listsUnderWay: readonly MessageList[];
  underWay(): OutboundMessage[];
}
