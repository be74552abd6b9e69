import { LazyMap, LazySet } from '../../base/lazy.js';
import { NO_EXPIRY } from '../../wire/packet-buffer.js';
import type { AckPacket } from '../../wire/packets.js';
import { isFailure, ReasonCode } from '../../wire/reason-codes.js';
import type { Context, Outlet } from '../context.js';
import { IdTable } from '../id-table.js';
import type { Records } from '../records.js';
import { lowerQosAdvice, reasonInWords } from '../refusal.js';
import { MessageList, resultOf, State, SUCCESS, TRANSITIONS, turnOf, type OutboundMessage } from './message.js';
import { needsProperties, obstacle } from './obstacle.js';
import type { OutboxParts } from './parts.js';
import type { RateLimit } from './rate-limit.js';
import { remedyFor } from './refusals.js';
import { EXPIRED } from './settlement.js';
import { Throttle } from './throttle.js';
import { windowSize, type WindowSize } from './window-size.js';

const MOST_REFUSED_IDS = 10;

/** What a window needs of the parts that outlive its link. */
export interface WindowHost extends OutboxParts {
  /** With a store, packet ids must be on disk before they are used. */
  readonly store: { readonly journal: Records; numberAhead(window: Window, places: number): void } | undefined;
  readonly rateLimit: RateLimit | undefined;
  /** Topics for which the broker has hung up. Their messages go alone, so that one more close tells. */
  readonly guiltyTopics: LazySet<string>;
  readonly refusals: { readonly qos2PoisonSeq: number | undefined };
  /** The broker has acknowledged it. */
  passed(message: OutboundMessage): void;
}

/** The messages that are under way on one link: it sends and resends them in order, and takes the broker's answers. */
export class Window {
  /** Sent, and not yet acknowledged. */
  readonly sent = new MessageList();
  /** QoS 0 messages on their way to the socket, and the position on the link at which each ends. */
  readonly writing = new MessageList();
  #writingEnds: number[] = [];
  /** Packet ids of no message for which a PUBREL awaits its answer. Each gets one, even if that is answered with PUBREC. */
  readonly releasing = new LazySet<number>();
  /** The ids of QoS 2 messages that went to nobody. Each keeps its place in the window until its PUBCOMP [MQTT-3.3.4-7]. */
  readonly unheard = new LazyMap<number, State>();
  /** How many answers have come for its messages. */
  answers = 0;
  hasSentAtQos0 = false;
  /** Made when the broker first says "not now". */
  #throttle: Throttle | undefined;
  readonly #size: WindowSize;
  /** How many QoS 2 messages have stepped aside, while the broker is seen to ignore that QoS. */
  #aside = 0;
  /** How much of the link's output the broker has shown that it has read. */
  #confirmed = 0;
  /** By packet id, where in that output the latest packet of each message ends. */
  readonly #ends = new IdTable<number>();

  constructor(
    private readonly context: Context,
    readonly outlet: Outlet,
    private readonly host: WindowHost,
  ) {
    const { broker, sessionPresent } = outlet.info;
    this.#size = windowSize(outlet, context.settings);
    for (const packetId of sessionPresent ? host.numbering.abandoned.toRelease(broker) : []) {
      this.releasing.add(packetId);
      outlet.ack('pubrel', packetId);
    }
  }

  get throttle(): Throttle {
    return (this.#throttle ??= new Throttle(this.context));
  }

  /**
   * The oldest that is unfinished. It may be waiting for the store. Each link has a new birth message, which would hide the
   * message behind it for ever, so that counts only when it is alone.
   */
  get suspect(): OutboundMessage | undefined {
    const { first } = this.sent;
    return first?.owner === 'link' ? (first.next ?? first) : first;
  }

  /** The message that has waited longest for the broker. */
  get oldest(): OutboundMessage | undefined {
    const { first } = this.sent;
    return first?.state === State.Releasing ? undefined : first;
  }

  get isTryingGuiltyTopic(): boolean {
    const { guiltyTopics } = this.host;
    return guiltyTopics.size > 0 && guiltyTopics.has(this.sent.first?.topic ?? '');
  }

  get unconfirmed(): { from: number; to: number } {
    return { from: this.#confirmed, to: this.#ends.get(this.oldest?.packetId ?? 0) ?? Infinity };
  }

  /** Sends what is due, and with `takesNew` then the queue, while fewer than `allowance` messages await an answer. */
  send(allowance: number, takesNew = true): void {
    const { outlet, sent, host } = this;
    const { unsent, numbering, store } = host;
    const { withQos2 } = this.#size;
    if (takesNew && unsent.due.size > 0 && unsent.urgent.queue.ready.size > 0) unsent.returnDue(false);
    if (takesNew) store?.numberAhead(this, Math.min(this.#places, allowance));
    while (outlet.hasRoom && sent.size < allowance) {
      const message = unsent.due.first ?? (takesNew && store === undefined ? this.nextQueued(sent.size) : undefined);
      if (message === undefined || TRANSITIONS.store[message.state] !== undefined) return;
      if (message.extras !== undefined && this.#mustWait(message)) return;
      const isPublish = message.state !== State.Released;
      if (isPublish && !this.canGo(message)) continue;
      if (message.qos > 0) {
        const most = this.#aside === 0 && (message.qos === 2 || sent.first?.qos === 2) ? withQos2 : this.#places;
        if (sent.size + this.unheard.size >= most || this.#mustWaitForSuspect(message)) return;
        if (message.state === State.Queued) {
          if (!numbering.number(message)) return;
          if (store !== undefined) continue;
        }
      }
      if (isPublish && ((message.qos === 2 && store?.journal.isMoveUnstored) || host.rateLimit?.take() === false))
        return;
      this.#transmit(message);
    }
  }

  nextQueued(underWay: number): OutboundMessage | undefined {
    return this.#throttle?.allows(underWay) === false ? undefined : this.host.unsent.next();
  }

  /** If it cannot, it is no longer next. */
  canGo(message: OutboundMessage): boolean {
    const { host, outlet, context } = this;
    const { extras } = message;
    if (extras !== undefined && host.latest.mustGiveWay(message)) {
      host.latest.replace(message);
      return false;
    }
    if (extras !== undefined && message.isUnsent) {
      if (extras.expiresAt <= context.clock.now()) {
        host.failed(message, 'expired', EXPIRED);
        return false;
      }
      if (extras.request) message.properties = extras.request.properties();
    }
    if (extras?.isForwarded) this.#adapt(message);
    const found = obstacle(message, outlet.info.limits) ?? needsProperties(message, outlet.abilities, context);
    if (found === undefined) return true;
    host.numbering.abandon(message);
    host.refused(message, { code: found[0], message: found[1], broker: outlet.info.broker });
    return false;
  }

  /** The socket has taken the first `position` bytes. Returns how many messages that delivered. */
  written(position: number): number {
    const ends = this.#writingEnds;
    let count = 0;
    for (let first = this.writing.first; first !== undefined && ends[count] <= position; first = this.writing.first) {
      this.host.delivered(first, SUCCESS);
      count++;
    }
    if (count > 0) this.#writingEnds = ends.slice(count);
    return count;
  }

  answer(packet: AckPacket): void {
    const { type, packetId, reasonCode } = packet;
    const { host } = this;
    const message = host.numbering.holderOf(packetId);
    if (message === undefined) {
      this.#answerToNoMessage(packet);
      return;
    }
    if (message.list === this.sent) this.#confirmed = Math.max(this.#confirmed, this.#ends.get(packetId) ?? 0);
    if (type === 'pubcomp') {
      if (message.state !== State.Released) return;
      if (message.owner === 'link') host.numbering.abandoned.released(packetId, host.numbering.broker);
      this.#ends.delete(packetId);
      host.delivered(message, reasonCode === 0 ? (message.extras?.result ?? resultOf(packet)) : resultOf(packet));
    } else if (message.state !== State.Sent && message.state !== State.Resent) {
      return;
    } else if (isFailure(reasonCode)) {
      this.#refused(message, packet);
    } else if (reasonCode === ReasonCode.NoMatchingSubscribers && this.#requiresSubscriber(message)) {
      this.#wentToNobody(message, packet);
    } else {
      this.#accepted(message, packet);
    }
    this.answers++;
  }

  /** The broker has answered a ping that was sent after its oldest message. */
  passedByPing(oldest: OutboundMessage): void {
    const { outlet } = this;
    if (oldest.qos < 2 || oldest.state === State.Released || !this.#size.isGuess) return;
    // Mosquitto answers in order, so the limit that was guessed for it does not hold here.
    this.#aside = this.sent.toArray().filter(({ qos, state }) => qos === 2 && state < State.Releasing).length;
    const words = `the broker answers pings, but not a message at QoS 2: others go past it. ${lowerQosAdvice(2)}`;
    this.context.log.warnOnce('ignores-qos-2', { broker: outlet.info.broker, topic: oldest.topic }, words);
  }

  /** The link is gone, after the socket took `writtenBytes`. Returns whether that left a QoS 0 message unwritten. */
  end(writtenBytes: number): boolean {
    const { unsent, numbering } = this.host;
    this.unheard.clear();
    this.#throttle?.stop();
    this.host.rateLimit?.stop();
    this.written(writtenBytes);
    const unwritten = this.writing.toArray();
    for (const message of unwritten) {
      numbering.forget(message);
      message.wasSent = false;
      this.host.setExpiring(message, true);
    }
    for (const list of [this.writing, this.sent]) unsent.due.merge(list.toArray(), turnOf);
    return unwritten.length > 0;
  }

  /** Those that have stepped aside take one place between them: the broker may have lost just one answer. */
  get #places(): number {
    return this.#size.all + Math.max(0, this.#aside - 1);
  }

  /** A newer value waits for an older one, which the broker could pass on after it, or get again without it. */
  #mustWait(message: OutboundMessage): boolean {
    const older = this.host.latest.of(message)?.lastSent;
    const isAhead = older?.list === this.sent && older.seq < message.seq && older.state !== State.Released;
    return isAhead || message.extras?.request?.mustWait() === true;
  }

  #mustWaitForSuspect({ topic }: OutboundMessage): boolean {
    const { guiltyTopics } = this.host;
    return guiltyTopics.size > 0 && this.sent.size > 0 && (guiltyTopics.has(topic) || this.isTryingGuiltyTopic);
  }

  #adapt(message: OutboundMessage): void {
    const { info, abilities } = this.outlet;
    const { maximumQos, retainAvailable } = info.limits;
    const { qos2PoisonSeq = Infinity } = this.host.refusals;
    // A call from before then would overtake the one that has failed, which its caller may make again.
    const lacksQos2 = message.owner === 'queue' ? qos2PoisonSeq < Infinity : message.seq > qos2PoisonSeq;
    if (lacksQos2 && message.qos === 2 && message.isUnsent && !abilities.properties) message.qos = 1;
    message.retain &&= retainAvailable;
    if (message.qos <= maximumQos) return;
    message.qos = maximumQos;
    if (maximumQos === 0) this.host.numbering.forget(message);
  }

  #transmit(message: OutboundMessage): void {
    const { outlet, host } = this;
    if (message.list !== host.unsent.due) message.turn = ++host.unsent.turns;
    if (message.state === State.Released) {
      outlet.ack('pubrel', message.packetId);
    } else {
      outlet.publish(message, message.packetId, message.state >= State.Sent, this.#secondsLeft(message));
      message.take(TRANSITIONS.send);
      message.wasSent = true;
    }
    if (message.owner !== 'link') host.unsent.laneOf(message).lastSentSeq = message.seq;
    if (message.qos > 0) {
      this.#ends.set(message.packetId, outlet.position);
      this.sent.insert(message, turnOf);
    } else {
      this.hasSentAtQos0 = true;
      this.writing.push(message);
      this.#writingEnds.push(outlet.position);
    }
    if (message.extras === undefined) return;
    host.setExpiring(message, false);
    host.latest.sent(message);
  }

  #secondsLeft({ extras }: OutboundMessage): number {
    if (extras === undefined || extras.expiresAt === Infinity) return NO_EXPIRY;
    const seconds = Math.ceil((extras.expiresAt - this.context.clock.now()) / 1000);
    return Math.min(Math.max(1, seconds), extras.expirySeconds);
  }

  readonly #sendPubrel = (message: OutboundMessage): void => {
    if (message.list !== this.sent) return;
    this.outlet.ack('pubrel', message.packetId);
    this.#ends.set(message.packetId, this.outlet.position);
  };

  #accepted(message: OutboundMessage, packet: AckPacket): void {
    const { host } = this;
    const result = resultOf(packet);
    this.#throttle?.passed(this.sent.size + host.unsent.due.size <= 1 && !host.unsent.hasReady);
    host.passed(message);
    if (message.qos === 2) this.#aside = 0;
    if (message.qos !== (packet.type === 'puback' ? 1 : 2)) {
      const words = `the broker answers QoS ${message.qos} with ${packet.type.toUpperCase()}: the client follows it`;
      const outcome = message.qos === 2 ? ', so such messages are delivered as at QoS 1, and may come twice' : '';
      this.context.log.warnOnce('other-qos', { broker: this.outlet.info.broker }, words + outcome);
    }
    if (packet.type === 'puback') {
      this.#ends.delete(message.packetId);
      host.delivered(message, result);
    } else {
      if (result !== SUCCESS) message.ensureExtras().result = result;
      host.numbering.release(message, this.#sendPubrel);
    }
  }

  #requiresSubscriber({ owner, extras }: OutboundMessage): boolean {
    return extras?.requiresSubscriber === true || (owner === 'queue' && this.context.settings.queue.requireSubscriber);
  }

  /** At QoS 2 the exchange goes on without the message, so that a crash in it cannot count as a delivery. */
  #wentToNobody(message: OutboundMessage, { type, packetId, reasonCode, properties }: AckPacket): void {
    const { host, outlet } = this;
    const words = `nobody is subscribed to the message's topic: the broker says ${reasonInWords(reasonCode, properties)}`;
    const { reasonString } = properties;
    this.#ends.delete(packetId);
    if (type === 'pubrec') {
      host.numbering.abandon(message);
      this.releasing.add(packetId);
      this.unheard.set(packetId, State.Releasing);
      // The PUBRELs of earlier messages may be waiting for the store [MQTT-4.6.0-4].
      host.numbering.afterStored(packetId, () => {
        if (!this.unheard.has(packetId)) return;
        this.unheard.set(packetId, State.Released);
        outlet.ack('pubrel', packetId);
      });
    }
    host.passed(message);
    host.refused(message, {
      code: 'no-subscribers',
      message: words,
      reasonCode,
      reasonString,
      broker: outlet.info.broker,
    });
  }

  #answerToNoMessage({ type, packetId, reasonCode }: AckPacket): void {
    const { numbering } = this.host;
    if (type === 'pubcomp' && this.releasing.delete(packetId)) {
      numbering.abandoned.released(packetId, numbering.broker);
      this.unheard.delete(packetId);
    } else if (type === 'pubrec' && !isFailure(reasonCode) && !this.releasing.has(packetId)) {
      // The broker holds this id, perhaps for an earlier process, until it hears PUBREL.
      this.releasing.add(packetId);
      this.outlet.ack('pubrel', packetId, ReasonCode.PacketIdentifierNotFound);
    }
  }

  #refused(message: OutboundMessage, { reasonCode, properties }: AckPacket): void {
    const { host } = this;
    this.#ends.delete(message.packetId);
    if (remedyFor(reasonCode) === 'renumber') {
      if (message.qos === 2 && (message.state === State.Resent || message.list !== this.sent)) {
        host.numbering.release(message, this.#sendPubrel); // It is our own first copy that holds the id.
        return;
      }
      if (++message.ensureExtras().idsRefused < MOST_REFUSED_IDS) {
        host.numbering.renumberFarAway(message);
        host.unsent.due.insert(message, turnOf);
        return;
      }
    }
    const words = `the broker refused the message: ${reasonInWords(reasonCode, properties)}`;
    const { reasonString } = properties;
    const { broker } = this.outlet.info;
    host.refused(message, { code: 'rejected', message: words, reasonCode, reasonString, broker });
  }
}
