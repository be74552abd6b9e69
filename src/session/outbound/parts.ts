import type { MqttError } from '../../base/error.js';
import type { Totals } from '../records.js';
import type { LatestValues } from './latest.js';
import type { MessageList, OutboundMessage } from './message.js';
import type { Numbering } from './numbering.js';
import type { Ending } from './queue.js';
import type { Refusal, Settlement } from './settlement.js';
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
  errorFor(message: OutboundMessage, refusal: Refusal): MqttError;
  /** Tells whoever answers for it. `giveUp` also settles it. */
  report(message: OutboundMessage, error: MqttError): void;
  giveUp(message: OutboundMessage, error: MqttError, ending: Ending): void;
}
