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
import { LinkHealth, type HealthOwner } from './link-health.js';
import { LinkOutlet } from './link-outlet.js';
import { Probation } from './probation.js';
import { Reauthentication } from './reauthentication.js';
import { Refetch } from './refetch.js';
import type { Authenticator, Settings } from './settings.js';
import type { Patience } from './watchdog.js';

/** How long a link that has failed gets to deliver our DISCONNECT. */
const FAREWELL_MS = 250;
/** QoS 0 needs no answer, so a loop that publishes would never let input or timers run. After this many writes it does. */
const WRITES_BEFORE_YIELD = 32;
/** Acknowledgements pile up only for a peer that sends and never reads. */
const MOST_UNWRITTEN_BYTES = 32 * 1024 * 1024;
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
export class Link implements ChannelOwner, HealthOwner {
  readonly outlet: LinkOutlet;
  readonly #aliases: InboundAliases;
  readonly #health: LinkHealth;
  readonly #probation: Probation | undefined;
  #reauthentication: Reauthentication | undefined;
  #refetch: Refetch | undefined;

  #state: 'idle' | 'awake' | 'ended' = 'idle';
  #writesWithoutYield = 0;
  #hadResend = false;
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
    this.outlet = new LinkOutlet(info, channel.writer, settings.topicAliases, this);
    this.#aliases = new InboundAliases(settings.topicAliases ? MOST_ALIASES : 0);
    const timing = { keepAliveMs: info.keepAliveSeconds * 1000, ackTimeoutMs: settings.ackTimeoutMs, clock };
    this.#health = new LinkHealth(timing, channel, session, owner.patience, this);
    const { probation } = session.quarantine;
    this.#probation = probation && new Probation(probation, clock, () => this.ping());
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
    const { unreadBytes } = this.channel;
    this.#read();
    // An empty chunk is part of a WebSocket frame.
    const isMidPacket = chunk.length === 0 || this.channel.unreadBytes === unreadBytes;
    this.#health.heard(isMidPacket);
    if (!isMidPacket) this.wake();
  }

  drained(showsLife: boolean): void {
    if (showsLife) this.#health.drained();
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

  ping(): void {
    this.#send({ type: 'pingreq' });
  }

  fellSilent(words: string): void {
    this.#lose(Failure.of('connection-lost', this.info.broker, words), false, 0);
  }

  stalled(words: string): void {
    this.#giveUp('connection-lost', words);
  }

  get #hasEnded(): boolean {
    return this.#state === 'ended';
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

  readonly #work = (): void => {
    const { channel, session } = this;
    const { window } = session.outbox;
    this.#cancelYield = undefined;
    for (let wrote = true; wrote;) {
      this.sendNow();
      if (channel.isPaused) this.#read();
      if (this.#hasEnded) return;
      wrote = channel.writer.flush();
      if (wrote) this.#health.keepAlive.wrote();
      if (wrote && window.written(channel.writer.written) > 0) this.#writesWithoutYield++;
    }
    this.#state = 'idle';
    this.#review();
  };

  #review(): void {
    const { session } = this;
    if (session.outbox.window.messages === 0) this.#health.uploaded();
    this.#health.watchdog.observe(session, this.#otherAwaited);
    session.intake.watch();
    if (this.channel.writer.buffer.size > MOST_UNWRITTEN_BYTES && this.channel.writer.isBackedUp) {
      this.#giveUp('connection-lost', 'the broker goes on sending, and reads nothing');
    } else if (session.intake.skipping) {
      this.#refetch ??= new Refetch(
        this.context,
        session,
        () => this.ping(),
        () => this.wake(),
      );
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
    this.#health.keepAlive.heard();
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
      this.#health.watchdog.observe(this.session, this.#otherAwaited);
    } else if (packet.type === 'disconnect') {
      const failure = Failure.told('connection-lost', this.info.broker, packet.reasonCode, packet.properties);
      this.#lose(failure, !BLAMELESS.includes(packet.reasonCode), 0);
    } else if (packet.type === 'auth') {
      if (!this.#reauthentication) throw illegal('AUTH came unasked');
      this.#reauthentication.receive(packet);
    } else {
      if (packet.type === 'puback' || packet.type === 'pubrec') this.#health.uploaded();
      this.session.receive(packet, this.outlet);
    }
  }

  #send(packet: ControlPacket): void {
    if (!this.#hasEnded) this.outlet.send(encodeControl(packet));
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
    for (const part of [this.#health, this.#probation, this.#refetch]) part?.stop();
    const { reasonCode, reasonString, broker } = error;
    const wasRefused = error.code === 'connection-lost' && reasonCode !== undefined && reasonCode >= 0x80;
    const details = { reasonCode, reasonString, broker };
    this.#reauthentication?.linkEnded(
      wasRefused ? new MqttError('rejected', `reauthenticate failed: ${error.message}`, details) : error,
    );
    const promptly =
      this.context.clock.now() - this.#health.watchdog.waitingSince < (this.#probation?.passedAfterMs ?? 0) / 2;
    this.session.detach(this.channel.writer.written, { byPeer, promptly, ageMs: this.#probation?.ageMs ?? 0 }, details);
  }
}
