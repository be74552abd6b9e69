import { Duplex } from 'node:stream';
import { encodePacket } from '../../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../../src/wire/packets.js';
import { Referee } from '../oracle/referee.js';
import { Random } from '../random.js';
import { markChunk } from './decoder.js';
import { Pipe } from './pipe.js';

const ZEROS = Buffer.alloc(65_536);

/** The client's end: a real stream, which also tells its link what is written and read at the moment that it is. */
class Socket extends Duplex {
  constructor(link, writableHighWaterMark) {
    super({ writableHighWaterMark });
    this.link = link;
  }

  write(chunk) {
    this.link.written(chunk);
    const hasRoom = super.write(chunk);
    if (!hasRoom && this.writableLength > 0) this.link.wasBackedUp = true;
    return hasRoom;
  }

  emit(event, value) {
    if (event === 'data') this.link.read(value);
    return super.emit(event, value);
  }

  _read() {}

  _write(chunk, _encoding, done) {
    this.link.transmit(chunk.length, done);
  }

  _final(done) {
    this.link.up.follow(() => this.link.connection.hangUp());
    done();
  }

  _destroy(error, done) {
    this.link.abandon();
    done(error);
  }
}

/** An in-memory TCP connection between the client and a model broker. The referee watches the client's end. */
export class Link {
  /** The broker's end. */
  connection = undefined;
  /** Whether the socket has ever made the client wait. Then a packet may be written well after it was decided on. */
  wasBackedUp = false;
  /** Nothing will ever come through again, and the client has not been told. */
  hasVanished = false;
  isAbandoned = false;
  /** When the client last had a byte. */
  readAt = 0;
  #reader = new BrokerReader(MAX_PACKET_BYTES);
  #writtenBytes = 0;
  #parsedBytes = 0;
  #readBytes = 0;
  /** The chunks since the last whole packet that the client wrote. */
  #unparsed = [];
  /** Packets, each with its position in the stream. */
  #toBroker = [];
  #toClient = [];
  #bytesToClient = [];
  #finishWrite = undefined;

  constructor(world, broker, number) {
    Object.assign(this, { world, broker, number, random: new Random(world.seed, 1, number) });
    Object.assign(this, { openedAt: world.loop.now, openedInTurn: world.loop.turn });
    this.referee = new Referee(world, this);
    this.socket = new Socket(this, world.setup.socketBytes);
    this.up = new Pipe(world, this.random, (_from, upTo) => this.#reachBroker(upTo));
    this.down = new Pipe(world, this.random, (from, upTo) => this.#reachClient(upTo - from));
  }

  /** That of its CONNECT. */
  get version() {
    return this.#reader.version;
  }

  /** The packet that the client has begun to write, with zeros for the rest of it. */
  get unfinishedPacket() {
    const byteCount = this.#writtenBytes - this.#parsedBytes;
    if (byteCount === 0) return undefined;
    const reader = new BrokerReader(MAX_PACKET_BYTES, { version: this.version });
    reader.push(Buffer.concat(this.#unparsed).subarray(-byteCount));
    for (let packet; ; reader.push(ZEROS)) if ((packet = reader.next())) return packet;
  }

  freeze(ms) {
    this.up.freeze(ms);
    this.down.freeze(ms);
  }

  /** It carries no more than `bytes` each way, and is cut after `ms`. */
  impoverish({ bytes, ms }) {
    this.world.count('poor links');
    for (const pipe of [this.up, this.down]) pipe.breakAfter(bytes, () => {});
    this.world.loop.after(ms, () => this.cut('reset'));
  }

  written(chunk) {
    this.#writtenBytes += chunk.length;
    const copy = Buffer.from(chunk);
    this.#reader.push(copy);
    for (let packet = this.#nextWritten(); packet; packet = this.#nextWritten()) {
      const end = this.#writtenBytes - this.#reader.pendingBytes;
      this.referee.written(packet, end - this.#parsedBytes);
      this.#toBroker.push({ packet, end });
      this.#parsedBytes = end;
      if (this.world.doom?.upon === packet.type) this.world.doom.upon = undefined;
    }
    if (this.#parsedBytes < this.#writtenBytes) this.#unparsed.push(copy);
    else this.#unparsed.length = 0;
  }

  read(chunk) {
    markChunk(chunk, this);
    this.readAt = this.world.loop.now;
    this.#readBytes += chunk.length;
    if (this.#toClient.at(-1)?.packet.type === 'garbage' && this.#readBytes > this.#toClient.at(-1).start) {
      this.referee.sawGarbage = true;
    }
  }

  decoded({ payload }) {
    this.referee.read(this.#toClient.shift().packet, payload);
  }

  transmit(byteCount, done) {
    this.up.send(byteCount);
    if (this.#isCongested) this.#finishWrite = done;
    else done();
  }

  /** From the broker. */
  send(packet, bytes = encodePacket(packet, this.broker.version)) {
    this.#bytesToClient.push(bytes);
    this.#toClient.push({ packet, start: this.down.sent });
    this.down.send(bytes.length);
  }

  /** The broker closes its side, behind what it has sent. */
  close() {
    this.down.follow(() => this.#tellClient('close'));
  }

  /** `how` is what the client sees: a `'reset'`, an orderly `'close'`, or with `'vanish'` nothing. */
  cut(how) {
    this.up.sever();
    this.down.sever();
    this.connection.hangUp();
    if (how === 'vanish') this.hasVanished = true;
    else this.#tellClient(how);
  }

  /** The client has destroyed its socket, or died. What the system had taken may still get through. */
  abandon() {
    if (this.isAbandoned) return;
    this.isAbandoned = true;
    this.down.sever();
    if (this.random.chance(0.5)) this.up.follow(() => this.connection.hangUp());
    else this.cut('vanish');
  }

  get #isCongested() {
    return this.up.sent - this.up.arrived > (this.world.setup.socketBytes ?? 100_000);
  }

  #nextWritten() {
    try {
      return this.#reader.next();
    } catch (error) {
      return this.world.fail('legal packets', `the client wrote a bad packet: ${error.message}`);
    }
  }

  #reachBroker(upTo) {
    while (this.#toBroker[0]?.end <= upTo) this.connection.receive(this.#toBroker.shift().packet);
    const done = this.#finishWrite;
    if (!done || this.#isCongested || this.isAbandoned) return;
    this.#finishWrite = undefined;
    done();
  }

  #reachClient(byteCount) {
    const bytes = Buffer.concat(this.#bytesToClient);
    this.#bytesToClient = [bytes.subarray(byteCount)];
    this.socket.push(bytes.subarray(0, byteCount));
  }

  #tellClient(how) {
    if (this.isAbandoned) return;
    this.world.trace?.(`link ${this.number} ends: ${how}`);
    this.referee.endedByPeer();
    if (how === 'close') this.socket.push(null);
    else this.socket.destroy(Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }));
  }
}
