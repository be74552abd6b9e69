import type { MqttError } from '../../base/error.js';
import { List, type Slot } from '../../base/list.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { AckMode } from '../context.js';
import type { Parcel } from './arrival.js';
import type { Route } from './router.js';

/** A reader that waits for one message. */
export interface Taker {
  give(parcel: Parcel): void;
  /** The stream has ended: normally, or because the broker now refuses it. */
  end(error: MqttError | undefined): void;
}

/**
 * Who gets a subscription's messages. `'reserved'`: they are kept for a reader that may start right after
 * `subscribe()`. `'unread'`: they wait in the client's stream, for whichever is read first. `'read'`: its own readers.
 */
export type Claim = 'reserved' | 'unread' | 'read';

/** The messages of one subscription, or the client's own. It is data: the inbox moves messages, and the router routes. */
export class Stream {
  readonly waiting = new List<Slot<Parcel>>();
  readonly takers = new List<Slot<Taker>>();
  readonly routes: Route[] = [];
  /** Messages whose loop was left. They are finished when a later reader asks for the next. */
  lingering: Parcel[] = [];
  /** How many loops are reading it. */
  loops = 0;
  /** Whether its latest reader was `receive()`, of which nobody can tell if it will call again. */
  polled = false;
  /** Whether anyone is likely to come for what it holds. The inbox keeps it up to date. */
  attended: boolean;
  ending: { readonly error: MqttError | undefined } | undefined = undefined;
  warned = false;
  /** The digests of the retained messages that it has had since it was last subscribed. */
  replayed: Set<number> | undefined = undefined;
  /** The last message, and the filters by which copies of it came. Only with several filters. */
  copies: { readonly packet: PublishPacket; readonly routes: Route[] } | undefined = undefined;

  constructor(
    /** For people: its filters. Undefined for the client's own stream. */
    readonly name: string | undefined,
    readonly ack: AckMode,
    public claim: Claim,
    /** Takes its messages at once, past the inbox: replies. */
    readonly bypass?: (packet: PublishPacket) => void,
  ) {
    this.attended = claim === 'reserved';
  }
}
