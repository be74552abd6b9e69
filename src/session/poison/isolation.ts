import { MqttError } from '../../base/error.js';
import type { LinkEnd, Outlet } from '../context.js';
import type { AbandonedIds } from '../outbound/abandoned-ids.js';
import type { Entry } from '../outbound/entry.js';
import type { Outbox } from '../outbound/outbox.js';
import { describeChange } from '../subscriptions/change.js';
import type { FilterExchange } from '../subscriptions/filter-exchange.js';
import type { PoisonDetector } from './detector.js';

const EXPLANATION = 'the broker closes the connection each time that it is sent. Check its limits and access rules';

/** Acts for the detector: sends its suspects one at a time, and gives up the one that it finds guilty. */
export class Isolation {
  constructor(
    private readonly detector: PoisonDetector,
    private readonly outbox: Outbox,
    private readonly exchange: FilterExchange,
    private readonly abandoned: AbandonedIds,
  ) {}

  /** Sends filters, then the suspect message, then checks, each alone. Returns false once they are all through. */
  sendOne(outlet: Outlet): boolean {
    const { detector, exchange } = this;
    const { window } = this.outbox;
    const { position } = outlet;
    if (window.inflight + exchange.inflight + exchange.checksInFlight > 0) return true;
    exchange.send(outlet, true);
    if (exchange.unsent + exchange.inflight === 0) {
      // The message that replaces the suspect may be the witness, and would then be overwritten.
      const passedOver = detector.needsWitness ? window.findDue(detector.suspectSeq) : undefined;
      if (passedOver) this.outbox.dropIfSuperseded(passedOver, outlet.info.broker);
      const suspect = window.findDue(detector.suspectSeq);
      if (suspect) {
        this.#sendSuspect(suspect, outlet);
        // It may have failed unsent, and then no answer is to come.
        if (!window.findDue(detector.suspectSeq) && outlet.position === position) return this.sendOne(outlet);
      } else {
        exchange.sendChecks(outlet, true);
        if (!exchange.hasChecks) detector.clearSuspect();
      }
    }
    if (outlet.position > position) detector.trial?.sent();
    return detector.isIsolating;
  }

  /** Call before the other parts let go of the link. `letGo` is where they do. Returns whether a packet was given up. */
  judge(end: LinkEnd, letGo: () => void): boolean {
    const { outbox, exchange } = this;
    const { window } = outbox;
    const entry = window.suspect;
    // Filters that were answered before are sent again, and their answers may or may not beat the close.
    const change = exchange.unanswered(this.detector.suspectFilter) ?? exchange.oldest(true)?.change;
    // One that waits for the store is a suspect, or it could be sent anew for ever. But it is never alone to blame.
    const messages = window.inflight + (entry?.stage === 'releasing' ? 1 : 0);
    const count = messages + exchange.inflight + exchange.checksInFlight + this.abandoned.inflight;
    const outstanding = {
      seq: entry?.seq,
      topic: entry?.topic,
      wasWritten: end.writtenBytes >= window.unconfirmed.to - (entry?.payload.length ?? 0),
      filter: change?.filter.text,
      count,
      bytes: entry?.size ?? 0,
    };
    const verdict = this.detector.detach(outstanding, end);

    const { reasonCode, reasonString, broker } = end.error;
    const details = { reasonCode, reasonString, broker };
    if (verdict === 'message' && entry) {
      window.numbering.abandon(entry, broker ?? '');
      outbox.refused(entry, { code: 'poison', message: `the message cannot be sent: ${EXPLANATION}`, ...details });
    }
    letGo();
    if (verdict === 'filter' && change) {
      exchange.giveUp(change, new MqttError('poison', `cannot ${describeChange(change)}: ${EXPLANATION}`, details));
    }
    return verdict !== undefined;
  }

  /** A witness goes first if one is needed, unless all that there are fail unsent. */
  #sendSuspect(suspect: Entry, outlet: Outlet): void {
    const { window } = this.outbox;
    const hasWitness = (): boolean => this.detector.needsWitness && window.setAside(suspect, true);
    if (hasWitness()) window.send(outlet, 1, true);
    if (window.inflight > 0 || hasWitness()) return;
    window.setAside(suspect, false);
    window.send(outlet, 1, false);
  }
}
