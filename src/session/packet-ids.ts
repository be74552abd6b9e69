import { MAX_PACKET_ID } from '../wire/packets.js';
import { IdTable } from './id-table.js';

/** The packet ids in use, each with its holder. PUBLISH and SUBSCRIBE share them [MQTT-2.2.1-3]. */
export class PacketIds {
  readonly #holders = new IdTable<object>();
  /** The turn goes on from here. */
  last = 0;

  constructor() {
    this.jump();
  }

  get free(): number {
    return MAX_PACKET_ID - this.#holders.size;
  }

  /** Goes on from a random point, away from the ids that an earlier process may have left with the broker. */
  jump(): void {
    this.last = Math.floor(Math.random() * MAX_PACKET_ID);
  }

  /** One must be free. Ids come round in turn, so a late ack is unlikely to meet a new holder. */
  take(holder: object): number {
    do this.last = this.last === MAX_PACKET_ID ? 1 : this.last + 1;
    while (this.#holders.get(this.last));
    this.#holders.set(this.last, holder);
    return this.last;
  }

  hold(id: number, holder: object): void {
    this.#holders.set(id, holder);
  }

  holder(id: number): object | undefined {
    return this.#holders.get(id);
  }

  release(id: number): void {
    this.#holders.delete(id);
  }
}
