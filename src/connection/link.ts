import { ignore } from '../base/abort.js';
import { messageOf, MqttError } from '../base/error.js';
import type { ConnectionInfo, Context } from '../session/context.js';
import type { Session } from '../session/session.js';
import { platform } from '../transport/platform.js';
import { illegal, PacketError } from '../wire/packet-error.js';
import type { ControlPacket, Packet, ReasonPacket } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { encodeControl } from '../wire/write-control.js';
import { InboundAliases, MOST_ALIASES } from './aliases.js';
import type { Channel, ChannelOwner } from './channel.js';
import { Failure } from './failure.js';
import { KeepAlive } from './keep-alive.js';
import { LinkOutlet } from './link-outlet.js';
import { Probation } from './probation.js';
import { Reauthentication } from './reauthentication.js';
import { Refetch } from './refetch.js';
import type { Authenticator, Settings } from './settings.js';
import { Watchdog, type Patience } from './watchdog.js';

/** How long a link that has failed gets to deliver our DISCONNECT. */
const FAREWELL_MS = 250;
/** QoS 0 needs no answer, so a loop that publishes would never let input or timers run. After this many writes it does. */
const WRITES_BEFORE_YIELD = 32;
/** Acknowledgements pile up only for a peer that sends and never reads. */
const MOST_UNWRITTEN_BYTES = 32 * 1024 * 1024;
/** With more than this under way, silence may be an upload that the system has buffered. */
const LARGE_UPLOAD_BYTES = 64 * 1024;
const MOST_SILENT_UPLOADS = 8;
/** Reasons for a DISCONNECT that cannot be the fault of any one packet. */
const BLAMELESS: readonly (number | undefined)[] = [
  ReasonCode.ServerBusy,
  ReasonCode.ServerShuttingDown,
  ReasonCode.KeepAliveTimeout,
  ReasonCode.SessionTakenOver,
  ReasonCode.MessageRateTooHigh,
  ReasonCode.UseAnotherServer,
  ReasonCode.ServerMoved,
  ReasonCode.ConnectionRateExceeded,
  ReasonCode.MaximumConnectTime,
];

export interface LinkOwner {
  readonly patience: Patience;
  /** `closed` resolves when its socket is gone. */
  lost(failure: Failure, closed: Promise<void>): void;
  /** It has skipped messages, and now there is room for them. */
  refetch(): void;
}

/** One accepted connection, and all that belongs to it alone. It is thrown away when it ends. */
export class Link implements ChannelOwner {
  readonly outlet: LinkOutlet;
  readonly #aliases: InboundAliases;
  readonly #keepAlive: KeepAlive;
  readonly #watchdog: Watchdog;
  readonly #probation: Probation | undefined;
  #reauthentication: Reauthentication | undefined;
  #refetch: Refetch | undefined;

  #state: 'idle' | 'awake' | 'ended' = 'idle';
  #writesWithoutYield = 0;
  #hadResend = false;
  #wasMidPacket = false;
  #cancelYield: (() => void) | undefined;

  constructor(
    private readonly channel: Channel,
    readonly info: ConnectionInfo,
    settings: Settings,
    private readonly context: Context,
    private readonly session: Session,
    private readonly owner: LinkOwner,
  ) {
    const { clock } = context;
    const ping = this.#ping;
    this.outlet = new LinkOutlet(info, channel.writer, settings.topicAliases, () => this.wake());
    this.#aliases = new InboundAliases(settings.topicAliases ? MOST_ALIASES : 0);
    this.#keepAlive = new KeepAlive(info.keepAliveSeconds * 1000, clock, {
      ping,
      isPaused: () => channel.isPaused,
      patience: () => (this.#isUploading ? 2 ** owner.patience.silentUploads : 1),
      dead: (silentMs) => this.#fallSilent(silentMs),
    });
    this.#watchdog = new Watchdog(settings.ackTimeoutMs, clock, owner.patience, (what, waitedMs) => {
      this.#giveUp('connection-lost', `the broker left a ${what} unanswered for ${waitedMs} ms (ackTimeoutMs)`);
    });
    const { probation } = session.quarantine;
    this.#probation = probation && new Probation(probation, clock, ping);
    channel.owner = this;
  }

  get wasCutWhileResending(): boolean {
    return this.#hadResend && this.channel.end !== undefined && this.channel.unreadBytes > 0;
  }

  /** Reads what came behind CONNACK, once the session is attached and the program has heard of the connection. */
  start(): void {
    this.sendNow();
    if (this.channel.end) this.ended();
    else this.#read();
    this.wake();
  }

  /** Makes sure that what is pending is dealt with before the tick is over, in one write. */
  wake(): void {
    if (this.#state !== 'idle') return;
    this.#state = 'awake';
    if (this.#writesWithoutYield < WRITES_BEFORE_YIELD) {
      this.context.clock.afterTick(this.#work);
    } else {
      this.#writesWithoutYield = 0;
      this.#cancelYield = platform.afterInput(this.#work);
    }
  }

  /** Fixes the order of what can be sent by now, so that a later SUBSCRIBE or UNSUBSCRIBE does not overtake it. */
  sendNow(): void {
    if (this.#hasEnded) return;
    if (!this.#probation || this.#probation.passedAfterMs !== undefined) this.session.send(this.outlet);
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

  /** Ends the link by choice. It gets `graceMs` to close, or `backlogGraceMs` if the socket has not taken everything. */
  leave(disconnect: ReasonPacket, graceMs: number, backlogGraceMs: number, why: MqttError): Promise<void> {
    const { writer } = this.channel;
    const { outbox, subscriptions } = this.session;
    if (!this.#probation) subscriptions.exchange.send(this.outlet, false);
    writer.flush();
    outbox.window.written(writer.written);
    const { isWriting } = outbox.window;
    this.#stop(why, false);
    // That message now counts as unsent, so it must not get through after all.
    if (isWriting) return this.channel.close(0);
    let packet = encodeControl(disconnect);
    if (packet.length > this.info.limits.maxPacketBytes) {
      const { sessionExpiryInterval } = disconnect.properties;
      packet = encodeControl({ ...disconnect, properties: { sessionExpiryInterval } }); // [MQTT-3.14.2-3]
    }
    writer.buffer.bytes(packet);
    return this.channel.close(writer.isBackedUp ? backlogGraceMs : graceMs);
  }

  readable(chunk: Uint8Array): void {
    const silentMs = this.#keepAlive.heard();
    const { unreadBytes } = this.channel;
    this.#read();
    // An empty chunk is part of a WebSocket frame.
    const isMidPacket = chunk.length === 0 || this.channel.unreadBytes === unreadBytes;
    if (isMidPacket && this.#wasMidPacket) this.#watchdog.excuse(silentMs);
    this.#wasMidPacket = isMidPacket || this.channel.unreadBytes > 0;
    this.wake();
  }

  drained(showsLife: boolean): void {
    if (showsLife) {
      this.#keepAlive.heard();
      this.#watchdog.progress();
    }
    this.wake();
  }

  ended(): void {
    this.#read();
    const cause = this.channel.end?.error;
    const words = cause
      ? `the connection was lost: ${cause.message}`
      : 'the broker closed the connection without a reason';
    this.#lose(Failure.of('connection-lost', this.info.broker, words, { cause }), true, 0);
  }

  get #hasEnded(): boolean {
    return this.#state === 'ended';
  }

  get #isUploading(): boolean {
    return this.session.outbox.window.bytes > LARGE_UPLOAD_BYTES;
  }

  get #otherAwaited(): 'AUTH' | 'PINGREQ' | undefined {
    return this.#reauthentication?.awaitsBroker ? 'AUTH' : this.#probation?.awaitsAnswer ? 'PINGREQ' : undefined;
  }

  /** A full inbox stops the reading, unless that could leave the program and the broker waiting for each other. */
  get #mayPause(): boolean {
    const { channel } = this;
    return (
      channel.canPause &&
      !channel.end &&
      !channel.writer.isBackedUp &&
      !this.session.awaitsBroker &&
      !this.#otherAwaited
    );
  }

  readonly #ping = (): void => this.#send({ type: 'pingreq' });

  readonly #work = (): void => {
    const { channel, session } = this;
    const { window } = session.outbox;
    this.#cancelYield = undefined;
    for (let wrote = true; wrote;) {
      this.sendNow();
      if (channel.isPaused) this.#read();
      if (this.#hasEnded) return;
      wrote = channel.writer.flush();
      if (wrote) this.#keepAlive.wrote();
      if (wrote && window.written(channel.writer.written) > 0) this.#writesWithoutYield++;
    }
    this.#state = 'idle';
    this.#review();
  };

  #review(): void {
    const { session } = this;
    if (session.outbox.window.messages === 0) this.owner.patience.silentUploads = 0;
    this.#watchdog.observe(session, this.#otherAwaited);
    session.intake.watch();
    if (this.channel.writer.buffer.size > MOST_UNWRITTEN_BYTES && this.channel.writer.isBackedUp) {
      this.#giveUp('connection-lost', 'the broker goes on sending, and reads nothing');
    } else if (session.intake.skipping) {
      this.#refetch ??= new Refetch(this.context, session, this.#ping, () => this.wake());
      if (this.#refetch.isDue()) this.owner.refetch();
    }
  }

  #read(): void {
    const { channel } = this;
    const { intake } = this.session;
    try {
      while (!this.#hasEnded) {
        if (intake.isFull && this.#mayPause) {
          channel.setPaused(true);
          return;
        }
        const packet = channel.next();
        if (!packet) break;
        this.#handle(packet);
      }
    } catch (thrown) {
      this.#fault(thrown, 'protocol-error');
    }
    if (this.#hasEnded || !channel.isPaused) return;
    channel.setPaused(false);
    this.#keepAlive.heard();
  }

  #handle(packet: Packet): void {
    if (packet.type === 'publish') {
      if (packet.dup) this.#hadResend = true;
      const { topicAlias } = packet.properties;
      if (topicAlias !== undefined) this.#aliases.resolve(packet, topicAlias);
      this.session.intake.arrive(packet);
    } else if (packet.type === 'pingresp') {
      this.#probation?.answered();
      this.#refetch?.pingAnswered();
      this.#watchdog.observe(this.session, this.#otherAwaited);
    } else if (packet.type === 'disconnect') {
      const failure = Failure.told('connection-lost', this.info.broker, packet.reasonCode, packet.properties);
      this.#lose(failure, !BLAMELESS.includes(packet.reasonCode), 0);
    } else if (packet.type === 'auth') {
      if (!this.#reauthentication) throw illegal('AUTH came unasked');
      this.#reauthentication.receive(packet);
    } else {
      if (packet.type === 'puback' || packet.type === 'pubrec') this.owner.patience.silentUploads = 0;
      this.session.receive(packet, this.outlet);
    }
  }

  #send(packet: ControlPacket): void {
    if (!this.#hasEnded) this.outlet.send(encodeControl(packet));
  }

  #fallSilent(silentMs: number): void {
    const { patience } = this.owner;
    if (this.#isUploading) patience.silentUploads = Math.min(patience.silentUploads + 1, MOST_SILENT_UPLOADS);
    const words = `nothing came for ${Math.round(silentMs / 100) / 10} s, not even the answer to a keep-alive ping`;
    this.#lose(Failure.of('connection-lost', this.info.broker, words), false, 0);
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
    if (this.#hasEnded) return;
    this.#send({ type: 'disconnect', reasonCode: reasonCode ?? ReasonCode.UnspecifiedError, properties: {} });
    this.channel.writer.flush();
    // Messages that the socket has not taken will go on the next link, and must not go on this one as well.
    const { written, position } = this.channel.writer;
    this.#lose(
      Failure.of(code, this.info.broker, words, { reasonCode, cause }),
      false,
      written < position ? 0 : FAREWELL_MS,
    );
  }

  #lose(failure: Failure, byPeer: boolean, graceMs: number): void {
    if (this.#hasEnded) return;
    this.#stop(failure.error, byPeer);
    this.owner.lost(failure, this.channel.close(graceMs));
  }

  #stop(error: MqttError, byPeer: boolean): void {
    this.#state = 'ended';
    this.#cancelYield?.();
    for (const part of [this.#keepAlive, this.#watchdog, this.#probation, this.#refetch]) part?.stop();
    const { reasonCode, reasonString, broker } = error;
    const wasRefused = error.code === 'connection-lost' && reasonCode !== undefined && reasonCode >= 0x80;
    const details = { reasonCode, reasonString, broker };
    this.#reauthentication?.linkEnded(
      wasRefused ? new MqttError('rejected', `reauthenticate failed: ${error.message}`, details) : error,
    );
    const promptly = this.context.clock.now() - this.#watchdog.waitingSince < (this.#probation?.passedAfterMs ?? 0) / 2;
    this.session.detach(this.channel.writer.written, { byPeer, promptly, ageMs: this.#probation?.ageMs ?? 0 }, details);
  }
}
