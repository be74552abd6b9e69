import type { MqttError } from '../../base/error.js';
import { Slot } from '../../base/list.js';
import type { AckMode, Context } from '../context.js';
import { arrivalOrder, Parcel, type Arrival } from './arrival.js';
import type { Receipts } from './receipts.js';
import { Room } from './room.js';
import { Stream, type Taker } from './stream.js';

/** Where the client's stream hands over one message for several subscriptions, the most careful mode counts. */
const CARE: Record<AckMode, number> = { 'on-arrival': 0, auto: 1, manual: 2 };

/** Holds received messages in their streams, hands them to readers, and has each acknowledged when it is finished. */
export class Inbox {
  /** The client's own stream: messages of subscriptions that have never been read, and those that match none. */
  readonly rest: Stream;
  readonly room: Room;
  /** Messages that a subscription yet to be made may have been meant for: none of their parcels has been handed over. */
  readonly loose = new Set<Arrival>();
  /** When a subscription was first read. */
  firstReadAt = Infinity;
  /** Subscriptions that the broker has ended, and that may still hold messages. */
  #revoked: Stream[] = [];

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

  /** Where the messages of a subscription wait. */
  streamFor(owner: Stream): Stream {
    return owner.claim === 'unread' ? this.rest : owner;
  }

  /** Owes the message to each of `streams`. With none, it is acknowledged and gone. */
  deliver(arrival: Arrival, streams: readonly Stream[]): void {
    if (streams.length === 1) {
      this.#place(this.#parcelFor(arrival, streams[0]));
    } else if (streams.length > 1) {
      // All parcels exist before a reader can finish the first.
      const parcels = streams.map((stream) => this.#parcelFor(arrival, stream));
      for (const parcel of parcels.sort((a, b) => CARE[b.owner.ack] - CARE[a.owner.ack])) this.#place(parcel);
    } else if (arrival.receipt) {
      this.receipts.finish(arrival.receipt);
    }
  }

  /** A reader begins: a loop, which must `stopLoop`, or one `receive()`. */
  startReading(stream: Stream, how: 'loop' | 'poll'): void {
    if (how === 'loop') stream.loops++;
    stream.polled = how === 'poll';
    if (stream.claim === 'read') this.#reassess(stream);
    else this.#claim(stream);
    if (stream.lingering.length > 0) for (const parcel of stream.lingering.splice(0)) this.finish(parcel);
  }

  stopLoop(stream: Stream): void {
    stream.loops--;
    // Another loop often follows at once.
    this.context.clock.afterTick(() => this.#reassess(stream));
  }

  /** Reading has been paused for long, so whoever last called `receive()` on this stream may not be coming back. */
  forgetPoller(stream: Stream): void {
    stream.polled = false;
    this.#reassess(stream);
  }

  take(stream: Stream): Parcel | undefined {
    let parcel = stream.waiting.first?.value;
    if (!parcel) return undefined;
    if (stream === this.rest) {
      for (let other = parcel.arrival.firstParcel; other; other = other.sibling) {
        if (other.waitsIn === stream && CARE[other.owner.ack] > CARE[parcel.owner.ack]) parcel = other;
      }
    }
    this.#handOver(parcel, stream);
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
    if (this.#isUnsubscribed(parcel.owner)) this.finish(parcel);
    else if (!parcel.finished) stream.lingering.push(parcel);
  }

  /** Its handler failed, so the next reader gets it first. */
  putBack(stream: Stream, parcel: Parcel): void {
    if (parcel.finished) return;
    if (this.rest.ending || this.#isUnsubscribed(parcel.owner)) {
      this.linger(stream, parcel);
      return;
    }
    this.room.hold(parcel);
    this.#offer(stream, parcel, true);
  }

  /** Takes a waiting message out of its stream, as finished. */
  discard(parcel: Parcel): void {
    parcel.stopWaiting();
    this.room.rate(parcel);
    this.finish(parcel);
    this.#release(parcel);
    if (this.loose.size > 0 && parcel.arrival.holding === 0) this.loose.delete(parcel.arrival);
  }

  /** Nobody has started to read this subscription, so from now on its messages wait in the client's stream. */
  unreserve(stream: Stream): void {
    if (stream.claim !== 'reserved' || stream.ending) return;
    stream.claim = 'unread';
    stream.attended = false;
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
    this.#revoked = this.#revoked.filter(({ waiting }) => waiting.size > 0);
    if (error) {
      this.#revoked.push(stream);
    } else {
      for (const { value } of this.waitingFor(stream)) this.discard(value);
      for (const parcel of stream.lingering.splice(0)) this.finish(parcel);
      this.#finishLeftByClient(stream);
    }
    this.#endTakers(stream);
  }

  /** Ends the streams without acknowledging what they hold, which is returned. */
  close(streams: Iterable<Stream>): Set<Arrival> {
    const unread = new Set<Arrival>();
    for (const stream of [this.rest, ...streams, ...this.#revoked]) {
      stream.ending ??= { error: undefined };
      for (const { value: parcel } of stream.waiting.toArray()) {
        parcel.stopWaiting();
        this.room.rate(parcel);
        unread.add(parcel.arrival);
      }
      this.#endTakers(stream);
    }
    for (const arrival of unread) arrival.overflow?.leave();
    for (const arrival of unread) for (const parcel of arrival.parcels()) this.room.release(parcel);
    this.loose.clear();
    return unread;
  }

  #isUnsubscribed({ ending }: Stream): boolean {
    return ending !== undefined && !ending.error && !this.rest.ending;
  }

  /** A loop over the client may have been left with one of this subscription's messages. */
  #finishLeftByClient(owner: Stream): void {
    for (const parcel of this.rest.lingering) if (parcel.owner === owner) this.finish(parcel);
  }

  #endTakers(stream: Stream): void {
    for (const { value } of stream.takers.takeAll()) value.end(stream.ending?.error);
  }

  #parcelFor(arrival: Arrival, owner: Stream): Parcel {
    const parcel = new Parcel(arrival, owner);
    this.room.hold(parcel);
    return parcel;
  }

  #place(parcel: Parcel): void {
    const { owner, arrival } = parcel;
    const stream = this.streamFor(owner);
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
    parcel.waitsIn = stream;
    this.room.rate(parcel);
  }

  #handOver(parcel: Parcel, stream: Stream): void {
    const { arrival } = parcel;
    parcel.stopWaiting();
    this.room.rate(parcel);
    if (this.loose.size > 0) this.loose.delete(arrival);
    if (stream === this.rest) {
      arrival.takenByClient = true;
      for (let other = arrival.firstParcel; other; other = other.sibling) {
        if (other.waitsIn === stream) this.discard(other);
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
    this.#reassess(stream);
    if (stream === this.rest) return;
    if (stream.waiting.size === 0) this.#move(places, stream);
    this.#finishLeftByClient(stream);
    if (this.firstReadAt < Infinity) return;
    this.firstReadAt = this.context.clock.now();
    this.onFirstRead();
  }

  #move(places: Slot<Parcel>[], to: Stream): void {
    to.waiting.merge(places, arrivalOrder);
    for (const { value } of places) {
      value.waitsIn = to;
      this.room.rate(value);
    }
    for (let taker = to.takers.first; taker && to.waiting.size > 0; taker = to.takers.first) {
      taker.leave();
      taker.value.give(this.take(to) as Parcel);
    }
    this.context.wake();
  }

  #reassess(stream: Stream): void {
    const attended = stream.loops > 0 || stream.polled || stream.claim === 'reserved';
    if (attended === stream.attended) return;
    stream.attended = attended;
    for (let place = stream.waiting.first; place; place = place.next) this.room.rate(place.value);
    if (this.room.isFull) this.context.wake();
  }
}
