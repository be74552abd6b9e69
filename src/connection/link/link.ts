import { ignore } from '../../base/abort.js';
import { messageOf, MqttError } from '../../base/error.js';
import type { LazySet } from '../../base/lazy.js';
import type { Awaited, ConnectionInfo, Context, Ignored, LinkOutcome } from '../../session/context.js';
import type { LinkSession } from '../../session/session.js';
import { illegal, PacketError } from '../../wire/packet-error.js';
import type { ControlPacket, Packet, PublishPacket, ReasonPacket } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Accepted } from '../attempt/attempt.js';
import { Failure } from '../failure.js';
import { Liveness, type LivenessOwner, type Suspicion } from '../liveness/liveness.js';
import type { TimeoutHistory } from '../liveness/timeout-history.js';
import type { Authenticator, Settings } from '../settings.js';
import { TIMERS } from '../timers.js';
import { InboundAliases } from './aliases.js';
import type { Channel, ChannelOwner } from './channel.js';
import { LinkOutlet } from './outlet.js';
import { Reauthentication } from './reauthentication.js';

/** QoS 0 needs no answer, so a loop that publishes would never let input or timers run. After this many writes it does. */
const WRITES_BEFORE_YIELD = 32;
/** Acknowledgements pile up only for a peer that sends and never reads. */
const MOST_UNWRITTEN_BYTES = 32 * 1024 * 1024;
/** A broker that sends messages and answers no ping is alive, so pings can pile up. */
const MOST_PINGS = 1_024;
const AUTH: Awaited = { packet: 'AUTH', subject: '', packetId: 0 };

export interface LinkOwner {
  readonly history: TimeoutHistory;
  readonly aliasTrouble: LazySet<string>;
  suspect(suspicion: Suspicion): void;
  recovered(): void;
  /** `closed` resolves when its socket is gone. */
  lost(failure: Failure, outcome: LinkOutcome, closed: Promise<void>): void;
  /** The session wants a new connection to the same broker. */
  reconnect(): void;
}

/** One accepted connection, and all that belongs to it alone. It is thrown away when it ends. */
export class Link implements ChannelOwner, LivenessOwner {
  readonly outlet: LinkOutlet;
  readonly info: ConnectionInfo;
  readonly session: LinkSession;
  readonly #channel: Channel;
  readonly #aliases: InboundAliases;
  readonly #liveness: Liveness;
  #reauthentication: Reauthentication | undefined;

  /** Whether a burst of work is due, or under way. */
  #isAwake = false;
  #hasEnded = false;
  /** Whether the session has had a packet. A CONNACK after that may stand for a new session, so it is no mere repeat. */
  #hasReceived = false;
  #ignored: Ignored | undefined;
  /** The pings that await an answer, oldest first, each with where it ends on this link. */
  readonly #pings: { readonly end: number; readonly answered: () => void }[] = [];
  #answeredPingEnd = 0;
  /** How much of the output the session knows to be written. */
  #reported = 0;
  #writesWithoutYield = 0;
  #cancelYield: (() => void) | undefined;

  constructor(
    connection: Accepted,
    private readonly settings: Settings,
    private readonly context: Context,
    attach: (outlet: LinkOutlet) => LinkSession,
    private readonly owner: LinkOwner,
  ) {
    const { channel, info, offeredAliases } = connection;
    this.#channel = channel;
    this.info = info;
    this.outlet = new LinkOutlet(connection, this);
    this.#aliases = new InboundAliases(offeredAliases, () => {
      owner.aliasTrouble.add(info.broker);
      channel.excuse('an invalid topic alias');
    });
    const times = { keepAliveMs: info.keepAliveSeconds * 1000, ackTimeoutMs: settings.ackTimeoutMs };
    this.#liveness = new Liveness(times, context.clock, owner.history, this);
    channel.owner = this;
    this.session = attach(this.outlet);
  }

  /** It is sure to be left for a new one. */
  get isLeaving(): boolean {
    return this.session.finishing === 'sent';
  }

  get isPaused(): boolean {
    return this.#channel.isPaused;
  }

  get bytesUnderWay(): number {
    return this.session.bytesUnderWay;
  }

  get bytesBeforeAnswer(): number {
    const { from, to } = this.session.unconfirmed;
    return Math.max(0, Math.min(to, this.outlet.position) - Math.max(from, this.#answeredPingEnd));
  }

  oldestUnanswered(): Awaited[] {
    const awaited = this.session.oldestUnanswered();
    if (this.#reauthentication?.awaitsBroker) awaited.push(AUTH);
    return awaited;
  }

  /** Reads what came behind CONNACK, once the session is attached and the program has heard of the connection. */
  start(): void {
    this.context.readAt = Math.floor(this.context.clock.now());
    this.sendNow();
    if (this.#channel.end) this.ended();
    else this.#read();
    this.wake();
  }

  /** Makes sure that what is pending is dealt with before the tick is over, in one write. */
  wake(): void {
    if (this.#isAwake || this.#hasEnded) return;
    this.#isAwake = true;
    if (this.#writesWithoutYield < WRITES_BEFORE_YIELD) {
      this.context.clock.afterTick(this.#work);
    } else {
      this.#writesWithoutYield = 0;
      this.#cancelYield = this.context.clock.afterInput(this.#work);
    }
  }

  /** Fixes the order of what can be sent by now, so that a later SUBSCRIBE or UNSUBSCRIBE does not overtake it. */
  sendNow(): void {
    if (!this.#hasEnded) this.session.send();
  }

  flush(): void {
    const { writer } = this.#channel;
    const { written } = writer;
    this.outlet.unflushedAcks = 0;
    if (writer.flush()) this.#liveness.wrote(writer.written - written);
  }

  /** The network has changed, so the link must soon show that it is alive. */
  test(): void {
    this.#liveness.test();
  }

  reauthenticate(authenticator: Authenticator, timeoutMs: number): Promise<void> {
    if (this.#reauthentication) return this.#reauthentication.done;
    const { done } = (this.#reauthentication = new Reauthentication(authenticator, this.context.clock, timeoutMs, {
      send: (packet) => this.#send(packet),
      fail: (thrown) => this.#fault(thrown, 'rejected'),
    }));
    done
      .catch(ignore)
      .finally(() => (this.#reauthentication = undefined))
      .catch(ignore);
    return done;
  }

  /** Ends the link by choice. It gets `backlogGraceMs` to close if the socket has not taken everything. */
  leave(disconnect: ReasonPacket, backlogGraceMs: number, why: MqttError): Promise<void> {
    const { writer } = this.#channel;
    this.session.sendFilters();
    writer.flush();
    if (this.#stop(why, false).hasUnwritten) return this.#channel.close(0);
    const { reasonString, userProperties } = disconnect.properties;
    if (!this.outlet.abilities.properties && (reasonString ?? userProperties) !== undefined) {
      this.context.log.warn(
        { code: 'unsupported' },
        'close() left out reasonString and userProperties: they need MQTT 5',
      );
    }
    let packet = this.outlet.encode(disconnect);
    if (packet.length > this.info.limits.maxPacketBytes) {
      const { sessionExpiryInterval } = disconnect.properties;
      packet = this.outlet.encode({ ...disconnect, properties: { sessionExpiryInterval } }); // [MQTT-3.14.2-3]
    }
    writer.buffer.bytes(packet);
    // QoS 0 messages may still be in the system's buffer. Once the socket is gone, any input makes the system discard them.
    const drainMs = this.session.hasSentAtQos0 ? Math.min(backlogGraceMs, this.settings.ackTimeoutMs) : 0;
    return this.#channel.close(writer.isBackedUp ? backlogGraceMs : Math.max(drainMs, TIMERS.goodbye));
  }

  /** Whether this DISCONNECT asks to end the session, and has no way to say so. */
  leavesSessionBehind({ properties }: ReasonPacket): boolean {
    return (
      properties.sessionExpiryInterval === 0 &&
      this.info.sessionExpirySeconds > 0 &&
      !this.outlet.abilities.sessionExpiry
    );
  }

  /** Drops a silent link for a new one. A DISCONNECT that got through late would do nothing but discard the will. */
  abandon(evidence: string): void {
    this.owner.history.moved();
    this.#lose(new Failure(this.errorFor(evidence)), false);
  }

  errorFor(words: string): MqttError {
    return Failure.of('connection-lost', this.info.broker, words).error;
  }

  readable(chunk: Uint8Array): void {
    const { unreadBytes } = this.#channel;
    this.context.readAt = Math.floor(this.context.clock.now());
    this.#read();
    if (this.#hasEnded) return;
    // An empty chunk is part of a WebSocket frame.
    const isMidPacket = chunk.length === 0 || this.#channel.unreadBytes === unreadBytes;
    this.#liveness.read(isMidPacket, this.#channel.unreadBytes > 0);
    if (!isMidPacket) this.wake();
  }

  drained(showsLife: boolean): void {
    if (showsLife) this.#liveness.drained();
    this.wake();
  }

  ended(): void {
    this.#read();
    const cause = this.#channel.end?.error;
    const words = cause
      ? `the connection was lost: ${cause.message}`
      : 'the broker closed the connection without a reason';
    this.#lose(Failure.of('connection-lost', this.info.broker, words, { cause }), true);
  }

  ping(answered: () => void = ignore): void {
    this.#send({ type: 'pingreq' });
    this.#liveness.pinged();
    if (this.#pings.length < MOST_PINGS) this.#pings.push({ end: this.outlet.position, answered });
  }

  suspect(suspicion: Suspicion): void {
    this.owner.suspect(suspicion);
  }

  recovered(): void {
    if (!this.#hasEnded) this.owner.recovered();
  }

  reconnect(): void {
    this.owner.reconnect();
  }

  dead(words: string): void {
    this.#lose(Failure.of('connection-lost', this.info.broker, words), false);
  }

  timedOut(words: string, ignored: Ignored | undefined): void {
    this.#ignored = ignored;
    this.#giveUp('connection-lost', words);
  }

  /** A full inbox stops the reading, unless that could leave this client and the broker waiting for each other. */
  #canPause(): boolean {
    const channel = this.#channel;
    return channel.canPause && !channel.end && !channel.writer.isBackedUp && !this.#reauthentication?.awaitsBroker;
  }

  readonly #work = (): void => {
    const { session } = this;
    const channel = this.#channel;
    this.#cancelYield = undefined;
    for (let wrote = true; wrote;) {
      this.sendNow();
      if (channel.isPaused) this.#read();
      if (this.#hasEnded) return;
      this.flush();
      wrote = channel.writer.written > this.#reported;
      this.#reported = channel.writer.written;
      if (wrote && session.written(this.#reported) > 0) this.#writesWithoutYield++;
    }
    this.#isAwake = false;
    this.#review();
  };

  #review(): void {
    const { writer } = this.#channel;
    this.#liveness.review();
    if (writer.buffer.size > MOST_UNWRITTEN_BYTES && writer.isBackedUp) {
      this.#giveUp('connection-lost', 'the broker goes on sending, and reads nothing');
    } else {
      this.session.review();
    }
  }

  #read(): void {
    const channel = this.#channel;
    try {
      while (!this.#hasEnded) {
        if (this.session.wantsPause && this.#canPause()) {
          channel.setPaused(true);
          return;
        }
        const packet = channel.next();
        if (packet === undefined) break;
        if (packet.type === 'publish') this.#handleMessage(packet);
        else this.#handle(packet);
      }
    } catch (thrown) {
      this.#fault(thrown, 'protocol-error');
    }
    if (this.#hasEnded || !channel.isPaused) return;
    channel.setPaused(false);
    this.#liveness.resumed();
  }

  #handleMessage(packet: PublishPacket): void {
    this.#hasReceived = this.#liveness.hasNewMessage = true;
    if (packet.properties.topicAlias !== undefined) this.#aliases.resolve(packet, packet.properties.topicAlias);
    this.session.intake.arrive(packet);
  }

  #handle(packet: Packet): void {
    if (packet.type === 'disconnect') {
      const { reasonCode, properties } = packet;
      this.#lose(
        Failure.told('connection-lost', this.info.broker, reasonCode, properties, this.settings.reconnect),
        true,
      );
    } else if (packet.type === 'auth') {
      if (!this.#reauthentication) throw illegal('AUTH came unasked');
      this.#reauthentication.receive(packet);
    } else if (packet.type === 'connack' && packet.reasonCode === 0 && !this.#hasReceived) {
      this.#channel.excuse('CONNACK twice');
    } else {
      this.#hasReceived = true;
      if (packet.type === 'puback' || packet.type === 'pubrec') this.owner.history.uploaded();
      this.session.receive(packet);
      if (packet.type === 'pingresp') this.#pingAnswered();
    }
  }

  #pingAnswered(): void {
    const ping = this.#pings.shift();
    this.#answeredPingEnd = ping?.end ?? this.#answeredPingEnd;
    for (const awaited of this.#liveness.pingAnswered()) this.session.passedByPing(awaited);
    ping?.answered();
  }

  #send(packet: ControlPacket): void {
    if (!this.#hasEnded) this.outlet.send(this.outlet.encode(packet));
  }

  #fault(thrown: unknown, code: MqttError['code']): void {
    if (thrown instanceof PacketError) {
      const { message, reasonCode } = thrown;
      const cure = reasonCode === ReasonCode.PacketTooLarge ? ' (maxPacketBytes)' : '';
      this.#giveUp('protocol-error', `the broker broke the protocol: ${message}${cure}`, reasonCode);
    } else {
      this.#giveUp(code, messageOf(thrown), undefined, thrown);
    }
  }

  #giveUp(code: MqttError['code'], words: string, reasonCode?: number, cause?: unknown): void {
    const failure = Failure.of(code, this.info.broker, words, { reasonCode, cause });
    this.#lose(failure, false, reasonCode ?? ReasonCode.UnspecifiedError);
  }

  /** With a `reasonCode`, the broker is told. The session stops first, since nothing may follow DISCONNECT [MQTT-3.14.4-1]. */
  #lose(failure: Failure, byPeer: boolean, reasonCode?: number): void {
    const channel = this.#channel;
    const { writer } = channel;
    if (this.#hasEnded) return;
    if (this.#isAliasError(failure.error, byPeer)) this.owner.aliasTrouble.add(this.info.broker);
    if (reasonCode !== undefined) writer.flush();
    // Messages that the socket has not taken will go on the next link, and must not go on this one as well.
    const canTell = reasonCode !== undefined && writer.written === writer.position;
    const outcome = this.#stop(failure.error, byPeer);
    if (canTell) channel.send({ type: 'disconnect', reasonCode, properties: {} });
    this.owner.lost(failure, outcome, channel.close(canTell ? TIMERS.farewell : 0));
  }

  /** A broker calls an alias that it does not know a protocol error, and one that is out of range invalid. */
  #isAliasError({ reasonCode }: MqttError, byPeer: boolean): boolean {
    if (reasonCode === ReasonCode.TopicAliasInvalid) return true;
    return byPeer && reasonCode === ReasonCode.ProtocolError && this.outlet.hasReliedOnAlias;
  }

  #stop(error: MqttError, byPeer: boolean): LinkOutcome {
    this.#hasEnded = true;
    this.#cancelYield?.();
    this.#liveness.stop();
    const { reasonCode, reasonString, broker } = error;
    const wasRefused = error.code === 'connection-lost' && reasonCode !== undefined && reasonCode >= 0x80;
    const details = { reasonCode, reasonString, broker };
    this.#reauthentication?.linkEnded(
      wasRefused ? new MqttError('rejected', `reauthenticate failed: ${error.message}`, details) : error,
    );
    return this.session.detach({ writtenBytes: this.#channel.writer.written, byPeer, error, ignored: this.#ignored });
  }
}
