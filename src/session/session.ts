import { Attachment, type LinkSession, type SessionParts } from './attachment.js';
import type { Abilities, Context, Outlet } from './context.js';
import { Dispatcher } from './inbound/dispatcher.js';
import type { Intake } from './inbound/intake.js';
import type { Stream } from './inbound/message.js';
import { Outbox } from './outbound/outbox.js';
import { PoisonDetector } from './outbound/poison.js';
import { PacketIds } from './packet-ids.js';
import type { StoreMaker } from './store.js';
import { FilterTable } from './subscriptions/filter-table.js';
import { Subscriptions } from './subscriptions/subscriptions.js';

export type { LinkSession };

/** All that the connection manager sees of the session. */
export interface ManagedSession {
  /** Opens the store, if there is one. Rejects with `'store-failed'`. */
  open(): Promise<void>;
  /** This broker may have acted on a CONNECT whose answer never came. */
  connectUnanswered(broker: string): void;
  /** Makes all that a new link needs. A fallback is any broker but the first. */
  attach(outlet: Outlet, isFallback: boolean): LinkSession;
  readonly hasSubscriptions: boolean;
}

/** The state of the protocol that outlives a link. It does no I/O. */
export class Session implements ManagedSession, SessionParts {
  readonly ids = new PacketIds();
  readonly outbox: Outbox;
  readonly dispatcher: Dispatcher;
  readonly subscriptions: Subscriptions<Stream>;
  readonly poison: PoisonDetector;
  awaitedReplies = 0;
  /** Whether an earlier process may have begun the broker's session, and left filters in it. */
  isInherited = true;
  intake: Intake | undefined;
  /** The last broker has since had a CONNECT whose answer was lost. It may have started a new session without our knowing. */
  #isInDoubt = false;

  constructor(
    private readonly context: Context,
    makeStore: StoreMaker | undefined,
  ) {
    const filters = new FilterTable<Stream>(context.settings.verbatim);
    this.outbox = new Outbox(context, this.ids, makeStore);
    this.dispatcher = new Dispatcher(context, filters, this.outbox.store?.journal);
    this.subscriptions = new Subscriptions(context, filters, this.dispatcher, this);
    this.poison = new PoisonDetector(context.settings.queue.poisonAfter, this.outbox.guiltyTopics);
  }

  /** Those of the present connection, or else the most that the next may have. */
  get abilities(): Abilities {
    return (this.outbox.window?.outlet ?? this.context.settings).abilities;
  }

  get hasSubscriptions(): boolean {
    return this.subscriptions.table.all().some(({ isEstablished }) => isEstablished);
  }

  async open(): Promise<void> {
    const { store } = this.outbox;
    if (!store) return;
    for (const [packetId, digest] of await store.open()) this.dispatcher.acks.awaitingPubrel.set(packetId, digest);
    this.outbox.start();
  }

  connectUnanswered(broker: string): void {
    if (broker === this.outbox.numbering.broker) this.#isInDoubt = true;
  }

  attach(outlet: Outlet, isFallback: boolean): LinkSession {
    const history = { lastBroker: this.outbox.numbering.broker, isInDoubt: this.#isInDoubt, isFallback };
    const { sessionPresent, broker } = outlet.info;
    this.#isInDoubt = false;
    this.isInherited = sessionPresent && (this.isInherited || broker !== history.lastBroker);
    return new Attachment(this.context, this, outlet, history);
  }
}
