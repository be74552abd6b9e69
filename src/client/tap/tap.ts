import { invalidArgument, type MqttError } from '../../base/error.js';
import { splitShare } from '../../wire/topics.js';
import { filtersOf } from '../checks/calls.js';
import { fields } from '../checks/names.js';
import * as check from '../checks/values.js';
import { PARTS, type MqttClient } from '../client.js';
import type { Message } from '../message.js';
import type { Abortable } from '../options.js';
import { Tapping } from './tapping.js';

/** The options of {@link tap}. An abort ends the tap. */
export interface TapOptions extends Abortable {
  /**
   * `'never'`, the default: live messages, on every connection. `'first'`: the broker's retained messages, and then live ones.
   * `'only'`: the retained messages, and then the tap ends. With either, a lost connection ends it with `'connection-lost'`.
   */
  retained?: 'never' | 'first' | 'only' | undefined;
  /** The retained messages have all come after a round trip, and then this long without one. Default 250. */
  quietMs?: number | undefined;
  /** Default 0. With 1, live messages survive a cut, but may wait behind others that the program has not acknowledged. */
  qos?: 0 | 1 | undefined;
  /** Default false. With true, the client reads on while the tap lasts even if its inbox is full, as it does for a `request()`. */
  awaited?: boolean | undefined;
}

/** What {@link tap} resolves with. */
export interface Tap {
  /** Resolves when it has ended, with the error if the program did not end it. It never rejects. */
  readonly ended: Promise<MqttError | undefined>;
  /** Ends it. The listener gets no more. */
  close(): void;
}

/**
 * Shows `listener` the messages of a filter, and claims none: a subscription to that filter keeps its QoS and gets them
 * all the same, also one that an earlier process left, if it has a backlog or is made again within `inbox.holdUnclaimedMs`.
 * The messages need no acknowledgement, and take no room in the inbox.
 * It resolves when the broker has granted the filter, and has sent any retained messages that were asked for.
 *
 * `retained()`, `snapshot()` and `watch()` are built on it. For messages that must not be lost, use `subscribe()`.
 */
export async function tap(
  client: MqttClient,
  filter: string,
  listener: (message: Message) => unknown,
  options?: TapOptions,
): Promise<Tap> {
  if (!(PARTS in Object(client))) throw check.wrong('the client', 'an MqttClient', client);
  if (typeof filter !== 'string') throw check.wrong('the filter', 'a string', filter);
  if (splitShare(filtersOf(filter)[0]).group !== undefined) {
    throw invalidArgument(`${check.quoted(filter)} would take messages from its group: leave out $share and the group`);
  }
  if (typeof listener !== 'function') throw check.wrong('the listener', 'a function', listener);
  const given = fields(options, 'the options of tap()', ['retained', 'quietMs', 'qos', 'awaited', 'signal']);
  const quietMs = check.milliseconds(given.quietMs, 'quietMs') ?? 250;
  if (quietMs === Infinity) throw check.wrong('quietMs', 'a finite number of milliseconds', quietMs);
  const [host, session] = client[PARTS]();
  if (host.context.settings.verbatim) {
    const problem = 'a client with verbatim, as under holdfast-mqtt/mqttjs, keeps no record of its filters';
    throw invalidArgument(`${problem}, and reading ${check.quoted(filter)} could end one: use a second client`);
  }
  const tapping = new Tapping(client, host, session, {
    filter,
    listener,
    retained: check.choice(given.retained, 'retained', ['never', 'first', 'only']) ?? 'never',
    quietMs,
    qos: check.choice(given.qos, 'qos', [0, 1]) ?? 0,
    isAwaited: check.flag(given.awaited, 'awaited') ?? false,
    signal: check.signal(given.signal),
  });
  await tapping.start();
  return { ended: tapping.ended, close: () => tapping.end(undefined) };
}
