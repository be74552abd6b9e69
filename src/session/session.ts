import type { MqttErrorDetails } from '../base/error.js';
import { illegal } from '../wire/packet-error.js';
import type { Packet } from '../wire/packets.js';
import type { Context, Outlet } from './context.js';
import { Intake } from './inbound/intake.js';
import { Subscriptions, type Standing } from './inbound/subscriptions.js';
import { Journal } from './journal.js';
import { AbandonedIds } from './outbound/abandoned-ids.js';
import { Outbox } from './outbound/outbox.js';
import { Quarantine, type Ending } from './outbound/quarantine.js';
import { PacketIds } from './packet-ids.js';

/** The state of the protocol that outlives a link. It does no I/O: a link feeds it packets, and asks it for more. */
export class Session {
  readonly outbox: Outbox;
  readonly intake: Intake;
  readonly subscriptions: Subscriptions;
  readonly quarantine: Quarantine;
  readonly journal: Journal | undefined;
  /** How many replies are awaited. They must be read even when the inbox is full. */
  awaitedReplies = 0;

  readonly #abandoned: AbandonedIds;
  /** The broker that last had this session, in this process or an earlier one. */
  #broker: string | undefined;
  /** That broker has since had a CONNECT whose answer was lost. It may have started a new session without our knowing. */
  #doubtful = false;
  #outlet: Outlet | undefined;

  constructor(context: Context) {
    const { storage, queue } = context.settings;
    const ids = new PacketIds();
    this.journal =
      storage &&
      new Journal(context, storage, {
        totals: () => this.outbox.totals(),
        note: () => ({ broker: this.#broker ?? '', abandoned: this.#abandoned.list() }),
        synced: (lastSeq) => this.outbox.synced(lastSeq),
        failed: (lastSeq, error) => this.outbox.writeFailed(lastSeq, error),
      });
    this.#abandoned = new AbandonedIds(ids, this.journal);
    this.outbox = new Outbox(context, ids, this.#abandoned, this.journal);
    this.intake = new Intake(context, this.journal);
    this.subscriptions = new Subscriptions(context, ids, this.intake);
    this.quarantine = new Quarantine(queue.poisonAfter);
  }

  /** Whether something that the program waits for can only come by reading on. */
  get awaitsBroker(): boolean {
    return this.outbox.window.inflight > 0 || this.subscriptions.exchange.inflight > 0 || this.awaitedReplies > 0;
  }

  /** Opens the store, if there is one. */
  async open(): Promise<void> {
    if (!this.journal) return;
    const snapshot = await this.journal.open();
    this.#broker = snapshot.note?.broker || undefined;
    this.intake.receipts.restore(snapshot.received);
    for (const [packetId, broker] of snapshot.note?.abandoned ?? []) this.#abandoned.add(packetId, broker);
    await this.outbox.restore(snapshot);
  }

  connectUnanswered(broker: string): void {
    if (broker === this.#broker) this.#doubtful = true;
  }

  /** Returns true if there was a session, and the broker does not have it. */
  attach(outlet: Outlet): boolean {
    const { broker, sessionPresent } = outlet.info;
    const previous = this.#broker;
    let standing: Standing = this.#doubtful ? 'doubtful' : 'kept';
    if (!sessionPresent) standing = 'lost';
    else if (previous !== undefined && previous !== broker) standing = 'elsewhere';

    this.#outlet = outlet;
    this.#broker = broker;
    this.#doubtful = false;
    if (previous !== broker) this.journal?.noteChanged();
    const hasMoved = standing === 'lost' || standing === 'elsewhere';
    this.outbox.window.attach(outlet, hasMoved ? (previous ?? broker) : undefined);
    this.#abandoned.attach(outlet);
    this.intake.attach(outlet);
    this.subscriptions.attach(standing);
    return !sessionPresent && previous !== undefined;
  }

  /** `details` are what the broker said as it closed the link, for the error if a packet is found to be the cause. */
  detach(writtenBytes: number, ending: Ending, details: MqttErrorDetails): void {
    const { outbox, subscriptions } = this;
    const { window } = outbox;
    const entry = window.oldest;
    const change = subscriptions.exchange.oldest;
    const count = window.inflight + subscriptions.exchange.inflight;
    const outstanding = { seq: entry?.seq, filter: change?.route.filter, count, bytes: entry?.size ?? 0 };
    const isPoison = this.quarantine.linkEnded(outstanding, ending);

    this.#outlet = undefined;
    window.detach(writtenBytes, outbox.queue.ready);
    this.intake.receipts.detach();
    subscriptions.detach();
    outbox.changed();
    if (!isPoison) return;

    const explanation = 'the broker closes the connection each time that it is sent. Check its limits and access rules';
    if (change) subscriptions.condemn(change, explanation, details);
    else if (entry) {
      window.abandon(entry, this.#broker ?? '');
      outbox.failed(entry, 'poison', `the message was given up: ${explanation}`, details);
    }
  }

  /** Gives the link what it can take. Resends go first, but for subscriptions that were made before them. */
  send(outlet: Outlet): void {
    if (outlet !== this.#outlet) return;
    const { window, queue } = this.outbox;
    const { exchange } = this.subscriptions;
    const filtersWaiting = exchange.unsent + exchange.inflight > 0;
    if (this.quarantine.isolating(this.outbox, filtersWaiting)) {
      if (window.inflight === 0) exchange.send(outlet, true);
      if (exchange.unsent + exchange.inflight === 0) window.send(outlet, 1, queue.ready);
    } else {
      const { allowance } = this.quarantine;
      if (exchange.unsent > 0) {
        if (outlet.info.sessionPresent && !exchange.isOverdue) window.send(outlet, allowance, undefined);
        exchange.send(outlet, false);
      }
      if (exchange.unsent === 0) window.send(outlet, allowance, queue.ready);
    }
    queue.backlog?.refill();
  }

  /** Takes every packet but PUBLISH, which goes to the intake. Throws a `PacketError` for one that has no place here. */
  receive(packet: Packet, outlet: Outlet): void {
    switch (packet.type) {
      case 'puback':
      case 'pubrec':
      case 'pubcomp':
        if (this.outbox.window.answer(packet, outlet)) this.quarantine.answered();
        break;
      case 'pubrel':
        this.intake.receipts.release(packet.packetId, outlet);
        break;
      case 'suback':
      case 'unsuback':
        this.subscriptions.exchange.answer(packet, outlet);
        break;
      default:
        throw illegal(`${packet.type.toUpperCase()} is not allowed on an open connection`);
    }
  }
}
