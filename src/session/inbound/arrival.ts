import { Slot } from '../../base/list.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Receipt } from './receipts.js';
import type { Stream } from './stream.js';

/** One message that came in, shared by the subscriptions that it matches. */
export class Arrival {
  readonly size: number;
  receipt: Receipt | undefined = undefined;
  /** The first of its parcels. The others follow by `sibling`. */
  firstParcel: Parcel | undefined = undefined;
  /** How many of its parcels are not finished. It is acknowledged when that reaches 0. */
  unfinished = 0;
  /** How many of its parcels take up room. It counts against the inbox while any does. */
  holding = 0;
  /** Its place among those that were let in past the inbox's bound, while it is. */
  overflow: Slot<Arrival> | undefined = undefined;
  /** At QoS 0, its place among those that a full inbox may drop. */
  risk: Slot<Arrival> | undefined = undefined;
  /** At QoS 0, how many of its parcels wait for someone who is reading, and how many for nobody. */
  attended = 0;
  unattended = 0;
  /** The client's own stream hands it over once, however many unread subscriptions it matches. */
  takenByClient = false;

  constructor(
    readonly packet: PublishPacket,
    readonly seq: number,
  ) {
    const { userProperties, correlationData, responseTopic, contentType } = packet.properties;
    let size = packet.topic.length + packet.payload.length;
    size += (correlationData?.length ?? 0) + (responseTopic?.length ?? 0) + (contentType?.length ?? 0);
    if (userProperties) for (const pair of userProperties) size += 5 + pair[0].length + pair[1].length;
    this.size = size;
  }

  parcels(): Parcel[] {
    const parcels: Parcel[] = [];
    for (let parcel = this.firstParcel; parcel; parcel = parcel.sibling) parcels.push(parcel);
    return parcels;
  }
}

/** A message as it is owed to one subscription, or to the client's own stream if it matches none. */
export class Parcel {
  /** Its place in the stream where it waits to be handed over. */
  readonly place = new Slot<Parcel>(this);
  waitsIn: Stream | undefined = undefined;
  /** Under which of its arrival's two counts it stands. */
  rated: 'attended' | 'unattended' | undefined = undefined;
  readonly sibling: Parcel | undefined;
  finished = false;
  /** Whether it takes up room: while it waits, and while the broker waits for its acknowledgement. */
  holding = false;

  constructor(
    readonly arrival: Arrival,
    readonly owner: Stream,
  ) {
    this.sibling = arrival.firstParcel;
    arrival.firstParcel = this;
    arrival.unfinished++;
  }

  get waiting(): boolean {
    return this.waitsIn !== undefined;
  }

  stopWaiting(): void {
    this.place.leave();
    this.waitsIn = undefined;
  }
}

export function arrivalOrder({ value }: Slot<Parcel>): number {
  return value.arrival.seq;
}
