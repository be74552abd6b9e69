import type { Clock } from '../../base/clock.js';
import type { Transport } from '../../transport/transport.js';
import { PacketBuffer } from '../../wire/packet-buffer.js';
import { TIMERS } from '../timers.js';

/** Messages are added to a batch up to this size. */
const BATCH_BYTES = 60 * 1024;
/** A large packet goes out in slices, so that a slow link shows that it is moving. */
const SLICE_BYTES = 64 * 1024;

/** The one writer of a link. Packets gather in `buffer`, and go to the socket in order as it takes them. */
export class Writer {
  readonly buffer = new PacketBuffer();
  /** How many bytes the socket has taken. */
  written = 0;
  #taken = 0;
  #chunks: Uint8Array[] = [];
  #backedUpAt: number | undefined;

  constructor(
    private readonly transport: Pick<Transport, 'write'>,
    private readonly clock: Clock,
  ) {}

  get position(): number {
    return this.#taken + this.buffer.size;
  }

  get isBackedUp(): boolean {
    return this.#backedUpAt !== undefined;
  }

  get hasRoom(): boolean {
    return this.#backedUpAt === undefined && this.buffer.size < BATCH_BYTES;
  }

  /** Writes until all is gone or the socket is backed up. Returns whether it wrote anything. */
  flush(sliceBytes = SLICE_BYTES): boolean {
    const before = this.written;
    while (this.#backedUpAt === undefined && this.written < this.position) {
      if (this.#chunks.length === 0) {
        this.#taken += this.buffer.size;
        this.#chunks = this.buffer.take();
      }
      let slice = this.#chunks[0];
      if (slice.length > sliceBytes) {
        this.#chunks[0] = slice.subarray(sliceBytes);
        slice = slice.subarray(0, sliceBytes);
      } else {
        this.#chunks.shift();
      }
      this.written += slice.length;
      if (!this.transport.write(slice)) this.#backedUpAt = this.clock.now();
    }
    return this.written > before;
  }

  /** The socket has drained. Returns whether that shows that the peer is reading. */
  drained(): boolean {
    const waitedMs = this.clock.now() - (this.#backedUpAt ?? Infinity);
    this.#backedUpAt = undefined;
    return waitedMs >= TIMERS.tellingDrain;
  }
}
