import { Alarm } from '../../base/clock.js';
import type { Context } from '../../session/context.js';
import type { Transport } from '../../transport/transport.js';
import { PacketReader } from '../../wire/packet-reader.js';
import type { ControlPacket, Packet, ProtocolVersion } from '../../wire/packets.js';
import { encodeControl } from '../../wire/write-control.js';
import { Tracer } from './tracer.js';
import { Writer } from './writer.js';

export interface ChannelOwner {
  /** Bytes have come. */
  readable(chunk: Uint8Array): void;
  /** `showsLife` is whether the peer must have been reading. */
  drained(showsLife: boolean): void;
  ended(): void;
}

interface Closing {
  finish(): void;
  /** Unset once it has finished. */
  alarm: Alarm | undefined;
  hasEnded: boolean;
}

/** A transport that speaks in packets. The handshake owns it first, then the link, and nobody while it closes. */
export class Channel {
  readonly writer: Writer;
  /** Set once the transport has closed by itself. */
  end: { readonly error: Error | undefined } | undefined;
  owner: ChannelOwner | undefined;
  isPaused = false;
  /** What came ahead of CONNACK, and is read first after it. */
  early: Packet[] = [];

  readonly #reader: PacketReader;
  readonly #tracer: Tracer | undefined;
  #closing: Closing | undefined;

  constructor(
    private readonly transport: Transport,
    readonly broker: string,
    readonly version: ProtocolVersion,
    maxPacketBytes: number,
    private readonly context: Pick<Context, 'clock' | 'log'>,
  ) {
    const { clock, log } = context;
    this.#reader = new PacketReader(maxPacketBytes, {
      lenient: true,
      version,
      onOddity: (oddity, type) => this.excuse(`${type.toUpperCase()} with ${oddity}`, oddity),
    });
    this.#tracer = log.tracing ? new Tracer(transport, version, log) : undefined;
    this.writer = new Writer(this.#tracer ?? transport, clock);
    this.writer.buffer.version = version;
    transport.listen({
      data: (chunk, isLent) => {
        if (this.#closing) return;
        this.#reader.push(chunk, isLent);
        this.owner?.readable(chunk);
        if (isLent) this.#reader.giveBack();
      },
      drain: () => {
        const showsLife = this.writer.drained();
        if (this.#closing) this.#writeLast();
        else this.owner?.drained(showsLife);
      },
      close: (error) => {
        this.end = { error };
        if (this.#closing) this.#closing.finish();
        else this.owner?.ended();
      },
    });
  }

  get canPause(): boolean {
    return this.transport.canPause;
  }

  /** Bytes that have come and are not yet a packet that was read. */
  get unreadBytes(): number {
    return this.#reader.pendingBytes;
  }

  /** Throws a `PacketError` for bad input. */
  next(): Packet | undefined {
    if (this.early.length > 0) return this.early.shift();
    const packet = this.#reader.next();
    if (this.#tracer !== undefined && packet) this.#tracer.trace('received', packet);
    return packet;
  }

  /** Warns once of each kind of breach that the client reads past. It waits a moment, since a logger may end the link. */
  excuse(what: string, kind = what): void {
    const { broker } = this;
    const words = `${broker} sent ${what}, which MQTT forbids: tolerated`;
    void Promise.resolve().then(() => this.context.log.warnOnce(kind, { broker }, words));
  }

  encode(packet: ControlPacket): Uint8Array {
    this.#tracer?.encoded(packet);
    return encodeControl(packet, this.version);
  }

  /** Writes a packet now, in one piece. */
  send(packet: ControlPacket): void {
    this.writer.buffer.bytes(this.encode(packet));
    this.writer.flush(Infinity);
  }

  setPaused(paused: boolean): void {
    if (paused === this.isPaused) return;
    this.isPaused = paused;
    if (paused) this.transport.pause();
    else this.transport.resume();
  }

  /** Sends what is left, and waits for the peer to close too, for `graceMs` at most. */
  close(graceMs: number): Promise<void> {
    this.owner = undefined;
    if (this.end || graceMs === 0) {
      this.#closing?.finish();
      this.transport.destroy();
      return Promise.resolve();
    }
    return new Promise((resolve) => {
      const finish = (): void => {
        alarm.clear();
        closing.alarm = undefined;
        this.transport.destroy();
        resolve();
      };
      const alarm = new Alarm(this.context.clock, finish);
      alarm.within(graceMs);
      const closing: Closing = (this.#closing = { finish, alarm, hasEnded: false });
      // Unread input would turn our FIN into a reset, which can cost the peer our last packets.
      this.setPaused(false);
      this.#writeLast();
    });
  }

  /** Shortens the wait of `close`. */
  closeWithin(graceMs: number): void {
    this.#closing?.alarm?.within(graceMs);
  }

  #writeLast(): void {
    const { writer } = this;
    writer.flush();
    if (writer.written < writer.position || !this.#closing || this.#closing.hasEnded) return;
    this.#closing.hasEnded = true;
    this.transport.end();
  }
}
