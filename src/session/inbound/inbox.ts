import type { MqttError } from '../../base/error.js';
import { Slot } from '../../base/list.js';
import type { Context } from '../context.js';
import { arrivalOrder, Parcel, type Arrival } from './arrival.js';
import type { Receipts } from './receipts.js';
import { Room } from './room.js';
import { Stream, type Taker } from './stream.js';

/** Holds received messages in their streams, hands them to readers, and has each acknowledged when it is finished. */
export class Inbox {
  /** The client's own stream: messages of subscriptions that have never been read, and those that match none. */
  readonly rest: Stream;
  readonly room: Room;
  /** Messages that a subscription yet to be made may have been meant for: none of their parcels has been handed over. */
  readonly loose = new Set<Arrival>();
  /** When a subscription was first read. */
  firstReadAt = Infinity;

  constructor(
    private readonly context: Context,
    private readonly receipts: Receipts,
    /** A subscription has been read for the first time. */
    private readonly onFirstRead: () => void,
  ) {
    this.rest = new Stream(undefined, context.settings.ack, 'unread');
    this.room = new Room(context.settings, (arrival) => {
      for (const parcel of arrival.parcels()) if (parcel.owner.ack === 'on-arrival') this.finish(parcel);
    });
  }

  /** Owes the message to each of `streams`. With none, it is acknowledged and gone. */
  deliver(arrival: Arrival, streams: readonly Stream[]): void {
    if (streams.length === 1) {
      this.#place(this.#parcelFor(arrival, streams[0]));
    } else if (streams.length > 1) {
      // All parcels exist before a reader can finish the first.
      for (const parcel of streams.map((stream) => this.#parcelFor(arrival, stream))) this.#place(parcel);
    } else if (arrival.receipt) {
      this.receipts.finish(arrival.receipt);
    }
  }

  /** A reader begins: a loop, which must `stopLoop`, or one `receive()`. */
  startReading(stream: Stream, how: 'loop' | 'poll'): void {
    const wasAttended = stream.attended;
    if (how === 'loop') stream.loops++;
    stream.polled = how === 'poll';
    if (stream.claim !== 'read') this.#claim(stream);
    else if (!wasAttended) this.#reassess(stream);
    if (stream.lingering.length > 0) for (const parcel of stream.lingering.splice(0)) this.finish(parcel);
  }

  stopLoop(stream: Stream): void {
    stream.loops--;
    if (!stream.attended) this.#reassess(stream);
  }

  take(stream: Stream): Parcel | undefined {
    const parcel = stream.waiting.first?.value;
    if (parcel) this.#handOver(parcel, stream);
    return parcel;
  }

  /** For a stream that has nothing to take. The reader gives up by leaving the slot. */
  wait(stream: Stream, taker: Taker): Slot<Taker> {
    const slot = new Slot(taker);
    if (stream.ending) taker.end(stream.ending.error);
    else stream.takers.push(slot);
    return slot;
  }

  finish(parcel: Parcel): void {
    if (parcel.finished) return;
    parcel.finished = true;
    const { arrival } = parcel;
    if (--arrival.unfinished === 0 && arrival.receipt) this.receipts.finish(arrival.receipt);
    if (parcel.holding && !parcel.waiting) this.#release(parcel);
  }

  /** Its loop was left by `break` or `throw`, and nobody knows which. */
  linger(stream: Stream, parcel: Parcel): void {
    if (stream.ending && !stream.ending.error && !this.rest.ending) this.finish(parcel);
    else if (!parcel.finished) stream.lingering.push(parcel);
  }

  /** Its handler failed, so the next reader gets it first. */
  putBack(stream: Stream, parcel: Parcel): void {
    if (parcel.finished) return;
    if (stream.ending && !stream.ending.error) {
      this.linger(stream, parcel);
      return;
    }
    this.room.hold(parcel);
    this.#offer(stream, parcel, true);
  }

  /** Takes a waiting message out of its stream, as finished. */
  discard(parcel: Parcel): void {
    parcel.place.leave();
    parcel.risk?.leave();
    this.finish(parcel);
    this.#release(parcel);
    if (this.loose.size > 0 && parcel.arrival.holding === 0) this.loose.delete(parcel.arrival);
  }

  /** Nobody has started to read this subscription, so from now on its messages wait in the client's stream. */
  unreserve(stream: Stream): void {
    if (stream.claim !== 'reserved' || stream.ending) return;
    stream.claim = 'unread';
    const places = stream.waiting.toArray();
    for (const { value } of places) if (value.arrival.takenByClient) this.discard(value);
    this.#move(stream.waiting.toArray(), this.rest);
  }

  /** All the waiting messages that are owed to this stream, wherever they wait. */
  waitingFor(stream: Stream): Slot<Parcel>[] {
    if (stream.claim !== 'unread') return stream.waiting.toArray();
    return this.rest.waiting.toArray().filter(({ value }) => value.owner === stream);
  }

  /** With an error, readers first get what the stream holds. Without, that is acknowledged and discarded. */
  end(stream: Stream, error: MqttError | undefined): void {
    stream.ending = { error };
    stream.copies = undefined;
    if (!error) {
      for (const { value } of this.waitingFor(stream)) this.discard(value);
      for (const parcel of stream.lingering.splice(0)) this.finish(parcel);
    }
    this.#endTakers(stream);
  }

  /** Ends the streams without acknowledging what they hold, which is returned. */
  close(streams: Iterable<Stream>, error: MqttError | undefined): Set<Arrival> {
    const unread = new Set<Arrival>();
    for (const stream of [this.rest, ...streams]) {
      stream.ending = { error };
      for (const { value: parcel } of stream.waiting.toArray()) {
        parcel.place.leave();
        parcel.risk?.leave();
        unread.add(parcel.arrival);
      }
      this.#endTakers(stream);
    }
    for (const arrival of unread) arrival.overflow?.leave();
    for (const arrival of unread) for (const parcel of arrival.parcels()) this.room.release(parcel);
    this.loose.clear();
    return unread;
  }

  #endTakers(stream: Stream): void {
    for (const slot of stream.takers.toArray()) {
      slot.leave();
      slot.value.end(stream.ending?.error);
    }
  }

  #parcelFor(arrival: Arrival, owner: Stream): Parcel {
    const parcel = new Parcel(arrival, owner);
    this.room.hold(parcel);
    return parcel;
  }

  #place(parcel: Parcel): void {
    const { owner, arrival } = parcel;
    const stream = owner.claim === 'unread' ? this.rest : owner;
    if (stream === this.rest && arrival.takenByClient) this.discard(parcel);
    else this.#offer(stream, parcel, false);
    if (owner.ack === 'on-arrival' && !arrival.overflow) this.finish(parcel);
  }

  #offer(stream: Stream, parcel: Parcel, atFront: boolean): void {
    const { first: taker } = stream.takers;
    if (taker) {
      taker.leave();
      this.#handOver(parcel, stream);
      taker.value.give(parcel);
      return;
    }
    const { last } = stream.waiting;
    if (atFront || (last && arrivalOrder(last) > parcel.arrival.seq)) stream.waiting.insert(parcel.place, arrivalOrder);
    else stream.waiting.push(parcel.place);
    this.room.atRisk(parcel, stream.attended);
  }

  #handOver(parcel: Parcel, stream: Stream): void {
    const { arrival } = parcel;
    parcel.place.leave();
    parcel.risk?.leave();
    if (this.loose.size > 0) this.loose.delete(arrival);
    if (stream === this.rest) {
      arrival.takenByClient = true;
      for (let other = arrival.firstParcel; other; other = other.sibling) {
        if (other.place.list === stream.waiting) this.discard(other);
      }
    }
    if (parcel.owner.ack === 'on-arrival') this.finish(parcel);
    if (parcel.finished || !arrival.receipt) this.#release(parcel);
  }

  #release(parcel: Parcel): void {
    const wasFull = this.room.isFull;
    this.room.release(parcel);
    if (wasFull) this.context.wake();
  }

  #claim(stream: Stream): void {
    const places = this.waitingFor(stream);
    stream.claim = 'read';
    if (stream === this.rest) {
      this.#reassess(stream);
      return;
    }
    if (stream.waiting.size === 0) this.#move(places, stream);
    if (this.firstReadAt < Infinity) return;
    this.firstReadAt = this.context.clock.now();
    this.onFirstRead();
  }

  #move(places: Slot<Parcel>[], to: Stream): void {
    to.waiting.merge(places, arrivalOrder);
    for (const { value } of places) this.room.atRisk(value, to.attended);
    for (let taker = to.takers.first; taker && to.waiting.size > 0; taker = to.takers.first) {
      taker.leave();
      taker.value.give(this.take(to) as Parcel);
    }
    this.context.wake();
  }

  #reassess(stream: Stream): void {
    for (let place = stream.waiting.first; place; place = place.next) this.room.atRisk(place.value, stream.attended);
    if (this.room.isFull) this.context.wake();
  }
}
