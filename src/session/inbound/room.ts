import { List, Slot } from '../../base/list.js';
import type { SessionSettings } from '../context.js';
import type { Arrival, Parcel } from './arrival.js';

/** Counts what the inbox holds against its bounds, and knows what to drop first. */
export class Room {
  messages = 0;
  bytes = 0;
  /** QoS 1 and 2 messages that were let in past the bound because reading had to go on. */
  readonly #overflow = new List<Slot<Arrival>>();
  #overflowBytes = 0;
  /** The QoS 0 messages that wait, oldest first, by whether anyone is reading their stream. */
  readonly #unattended = new List<Slot<Arrival>>();
  readonly #attended = new List<Slot<Arrival>>();

  constructor(
    private readonly settings: SessionSettings,
    /** A message that was past the bound is now inside it. */
    private readonly onRoom: (arrival: Arrival) => void,
  ) {}

  get isFull(): boolean {
    const { maxMessages, maxBytes } = this.settings.inbox;
    return this.messages - this.#overflow.size >= maxMessages || this.bytes - this.#overflowBytes >= maxBytes;
  }

  get canOverflow(): boolean {
    return this.#overflow.size < this.settings.receiveMaximum;
  }

  get oldestUnattended(): Arrival | undefined {
    return this.#unattended.first?.value;
  }

  get oldestAttended(): Arrival | undefined {
    return this.#attended.first?.value;
  }

  /** Call before its parcels are made. */
  overflow(arrival: Arrival): void {
    this.#overflow.push((arrival.overflow = new Slot(arrival)));
    this.#overflowBytes += arrival.size;
  }

  /** Call when it starts or stops waiting, or its stream gains or loses a reader. */
  rate(parcel: Parcel): void {
    const { arrival, waitsIn, rated } = parcel;
    if (arrival.receipt) return;
    if (rated === 'attended') arrival.attended--;
    else if (rated) arrival.unattended--;
    parcel.rated = waitsIn && (waitsIn.attended ? 'attended' : 'unattended');
    if (waitsIn?.attended) arrival.attended++;
    else if (waitsIn) arrival.unattended++;

    const list = arrival.attended > 0 ? this.#attended : arrival.unattended > 0 ? this.#unattended : undefined;
    if (list === arrival.risk?.list) return;
    if (list) list.push((arrival.risk ??= new Slot(arrival)));
    else arrival.risk?.leave();
  }

  hold(parcel: Parcel): void {
    if (parcel.holding) return;
    parcel.holding = true;
    if (parcel.arrival.holding++ > 0) return;
    this.messages++;
    this.bytes += parcel.arrival.size;
  }

  release(parcel: Parcel): void {
    if (!parcel.holding) return;
    parcel.holding = false;
    const { arrival } = parcel;
    if (--arrival.holding > 0) return;
    this.messages--;
    this.bytes -= arrival.size;
    if (this.#overflow.size === 0) return;
    this.#leaveOverflow(arrival);
    for (let slot = this.#overflow.first; slot && !this.isFull; slot = this.#overflow.first) {
      this.#leaveOverflow(slot.value);
      this.onRoom(slot.value);
    }
  }

  #leaveOverflow(arrival: Arrival): void {
    if (!arrival.overflow) return;
    arrival.overflow.leave();
    arrival.overflow = undefined;
    this.#overflowBytes -= arrival.size;
  }
}
