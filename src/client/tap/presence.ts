import { ignore } from '../../base/abort.js';
import { Alarm } from '../../base/clock.js';
import type { MqttError } from '../../base/error.js';
import type { BrokerLimits } from '../../session/context.js';
import { Stream, type InboundMessage, type Need } from '../../session/inbound/message.js';
import type { Session } from '../../session/session.js';
import { Filter } from '../../session/subscriptions/filter.js';
import { inboxTimers } from '../../session/timers.js';
import type { FilterRequest } from '../../wire/packets.js';
import type { ClientContext } from '../client-context.js';

export interface PresenceOwner {
  heard(message: InboundMessage): void;
  /** The broker will not restore the filter. */
  lost(error: MqttError): void;
}

/** The tap that has asked the broker whether it had a filter, while that filter is in doubt. */
const askers = new WeakMap<Filter<Stream>, Presence>();

/**
 * A tap's part in its filter. MQTT cannot ask which filters a session has, and a SUBSCRIBE replaces what is there. So in an
 * inherited session, a filter that has a backlog is taken for an earlier process's. Any other is in doubt for as long as
 * the program has to subscribe again: it stays at the broker, and its messages are kept.
 */
export class Presence {
  isGranted = false;
  #stream: Stream | undefined;
  #doubt: { readonly alarm: Alarm; readonly backlog: InboundMessage[] } | undefined;
  #hasLeft = false;
  #hasAskedForReplay = false;
  /** Resolves when it has had the answer to `ask`. */
  #answered: Promise<unknown> | undefined;
  /** It has raised the filter for a subscription that was none, so what comes at any QoS is its own doing. */
  #hasTakenBack = false;

  constructor(
    private readonly context: ClientContext,
    private readonly session: Session,
    private readonly text: string,
    private readonly qos: 0 | 1,
    private readonly owner: PresenceOwner,
  ) {}

  get filter(): Filter<Stream> | undefined {
    return this.session.subscriptions.table.withText(this.text);
  }

  /** Whether the broker may have the filter without this process knowing. */
  get isUnknown(): boolean {
    const { filter } = this;
    return this.session.isInherited && !filter?.isWanted && !filter?.hasEnded('unsubscribed');
  }

  /** Whether messages that the broker has queued for a subscription would be heard too. */
  sharesQueue({ subscriptionIdentifiersAvailable }: BrokerLimits): boolean {
    const { table } = this.session.subscriptions;
    const own = this.filter ?? new Filter<Stream>(this.text);
    const alike = subscriptionIdentifiersAvailable
      ? [own]
      : table.all().filter(({ patterns }) => overlap(patterns[0], this.text));
    if (alike.some(({ reader, highestQos }) => reader && highestQos > 0)) return true;
    return own.isInherited || (this.isUnknown && this.#backlogOf(own).length > 0);
  }

  /** Call before the first `subscribe`, when any backlog has begun to come. */
  startDoubt(): void {
    const { table } = this.session.subscriptions;
    const filter = table.open(this.text);
    const backlog = this.#backlogOf(filter);
    filter.isInherited = backlog.length > 0;
    this.#doubt = { alarm: new Alarm(this.context.clock, () => this.endDoubt()), backlog };
    this.#doubt.alarm.within(inboxTimers(this.context.settings.inbox).hold);
    this.session.dispatcher.inbox.clientStream.onEnd.add(this.endDoubt);
  }

  /** It is about to find out by a replay whether the broker had the filter. */
  ask(answered: Promise<unknown>): void {
    askers.set(this.filter as Filter<Stream>, this);
    this.#answered = answered;
  }

  /** Another tap's question about the filter, whose answer a second replay would falsify. */
  get question(): Promise<unknown> | undefined {
    const asker = this.#asker;
    return asker && asker.#answered;
  }

  /** It reads on, and so did probably a tap of the earlier process. That explains a filter which had no backlog. */
  explainFilter(): void {
    const asker = this.#asker;
    const { filter } = this;
    if (!asker || !filter?.isInherited || asker.#doubt?.backlog.length !== 0) return;
    asker.#hasTakenBack = true;
    filter.isInherited = false;
    this.session.dispatcher.filtersChanged([filter]);
  }

  /** The broker had the filter, so it gets back a QoS that is no lower than it was. */
  inherit(): void {
    const { filter } = this;
    if (!filter || filter.reader || filter.isInherited || this.session.dispatcher.inbox.isClosed) return;
    filter.isInherited = true;
    this.subscribe(2).catch(ignore);
    this.context.sendNow();
  }

  /** On MQTT 3.1.1 a backlog names no filter, and may have turned out to be that of another. */
  readonly endDoubt = (): void => {
    const { filter } = this;
    const doubt = this.#doubt;
    if (!doubt) return;
    this.#doubt = undefined;
    if (filter && this.#asker === this) askers.delete(filter);
    doubt.alarm.clear();
    this.session.dispatcher.inbox.clientStream.onEnd.delete(this.endDoubt);
    const wasAnothers = doubt.backlog.length > 0 && doubt.backlog.every(({ hasSubscriber }) => hasSubscriber);
    if (filter && (wasAnothers || !this.session.isInherited)) filter.isInherited = false;
    if (this.#hasLeft) this.leave();
    else if (filter) this.session.dispatcher.filtersChanged([filter]);
  };

  /** Sends a SUBSCRIBE, and resolves when it is granted. Later connections ask for no retained messages. */
  async subscribe(retainHandling: 0 | 1 | 2): Promise<void> {
    const { subscriptions, dispatcher } = this.session;
    const former = this.#stream;
    const stream: Stream = new Stream(`"${this.text}"`, 'on-arrival', (message, isNew) =>
      stream === this.#stream ? this.#overhear(message, isNew) : 'anybody',
    );
    const request = { filter: this.text, qos: this.qos, noLocal: false, retainAsPublished: false, retainHandling };
    stream.watchers = new Set([() => stream.ending?.error && this.owner.lost(stream.ending.error)]);
    const filter = subscriptions.table.open(this.text);
    // What an aborted drain has left is for the next subscription, as an earlier process's backlog is.
    filter.isInherited ||= !filter.reader && dispatcher.unclaimed.heldForGood.has(filter.identifier);
    this.#stream = stream;
    this.#hasAskedForReplay ||= retainHandling < 2;
    await new Promise<void>((resolve, reject) => {
      const granted = (): void => {
        request.retainHandling = 2;
        this.isGranted = true;
        resolve();
      };
      subscriptions.subscribe(stream, [request satisfies FilterRequest], undefined, { resolve: granted, reject });
      if (former) subscriptions.end(former).catch(ignore);
    });
  }

  leave(): void {
    const { filter } = this;
    this.#hasLeft = true;
    if (this.#doubt || !this.#stream) return;
    if (filter && !filter.reader && filter.spareQos < this.qos) filter.spareQos = this.qos;
    this.session.subscriptions.end(this.#stream).catch(ignore);
    this.#stream = undefined;
  }

  get #asker(): Presence | undefined {
    const { filter } = this;
    return filter && askers.get(filter);
  }

  #backlogOf(filter: Filter<Stream>): InboundMessage[] {
    return this.session.dispatcher.unclaimed.candidatesFor(filter).filter((one) => isBacklogOf(filter, one));
  }

  #overhear(message: InboundMessage, isNew: boolean): Need {
    const filter = this.filter as Filter<Stream>;
    const { retain, qos } = message.packet;
    if (isNew && !this.#hasLeft) this.owner.heard(message);
    if (retain && !this.#mayBeBacklog(message, isNew)) return 'nobody';
    if (filter.isInherited) return 'anybody';
    const isInDoubt = this.#doubt !== undefined && !filter.reader;
    const isExplained = this.#hasTakenBack || (isNew && (qos <= this.qos || (isInDoubt && this.#isRaised(message))));
    if (isExplained || message.isSpareFor(filter.spareQos))
      return isInDoubt && filter.spareQos < 2 ? 'same-filter' : 'nobody';
    // No tap has drawn this QoS, so it is of a backlog that was slow to come.
    if (isNew && isInDoubt && isBacklogOf(filter, message)) this.#lateBacklog(message);
    return 'anybody';
  }

  /** With `retainAsPublished`, an earlier process's live messages have the retain flag too. */
  #mayBeBacklog({ qos, packet }: InboundMessage, isNew: boolean): boolean {
    const { isInherited, abilities } = this.session;
    const isDrawn = isNew && (qos === 0 || (!packet.dup && this.#hasAskedForReplay));
    return isInherited && abilities.subscriptionOptions && !isDrawn;
  }

  /** Whether it names an overlapping subscription, which explains its QoS. */
  #isRaised({ packet }: InboundMessage): boolean {
    const { table } = this.session.subscriptions;
    const named = packet.properties.subscriptionIdentifiers?.flatMap((one) => table.withIdentifier(one));
    return named?.some(({ reader }) => reader) === true;
  }

  /** Without identifiers, whether a subscription has it is known only once it is routed. */
  #lateBacklog(message: InboundMessage): void {
    void Promise.resolve().then(() => {
      const wasUnsubscribed = message.firstEntry === undefined && !message.awaitsProgram;
      if (!this.#doubt || message.hasSubscriber || wasUnsubscribed) return;
      this.#doubt.backlog.push(message);
      this.inherit();
    });
  }
}

function isBacklogOf({ identifier }: Filter<Stream>, { qos, packet, hasSubscriber }: InboundMessage): boolean {
  return qos > 0 && (packet.properties.subscriptionIdentifiers?.includes(identifier) ?? !hasSubscriber);
}

/** Whether some topic may match both filters. */
function overlap(one: string, other: string): boolean {
  const [these, those] = [one.split('/'), other.split('/')];
  for (let at = 0; at < these.length || at < those.length; at++) {
    const levels = [these.at(at), those.at(at)];
    if (levels.includes('#')) return true;
    if (levels.includes(undefined) || (levels[0] !== levels[1] && !levels.includes('+'))) return false;
  }
  return true;
}
