import { invalidArgument } from '../base/error.js';
import { Stream } from '../session/inbound/message.js';
import type { Session } from '../session/session.js';
import type { QoS } from '../wire/packets.js';
import { SUBSCRIBE_OPTIONS, subscribeCall } from './checks/calls.js';
import { fields } from './checks/names.js';
import * as check from './checks/values.js';
import { PARTS, type MqttClient } from './client.js';
import type { SubscribeOptions } from './options.js';

/** The options of {@link sendSubscribe}. */
export interface SendSubscribeOptions extends Omit<SubscribeOptions, 'ack' | 'signal'> {
  /** The broker repeats it in `message.subscriptionIdentifiers`. It is left out for a broker that has no identifiers. */
  identifier?: number | undefined;
}

const LARGEST_IDENTIFIER = 268_435_455;

/**
 * Subscribes at the broker and keeps no record of it, for a client with `verbatim` whose program tracks its own filters. The
 * messages come in the client's own stream. It resolves with the QoS that was granted, across any outage. The filter is not
 * restored on later connections, a second call replaces its options, and `client.unsubscribe()` ends it.
 */
export async function sendSubscribe(client: MqttClient, filter: string, options?: SendSubscribeOptions): Promise<QoS> {
  if (!(PARTS in Object(client))) throw check.wrong('the client', 'an MqttClient', client);
  if (typeof filter !== 'string') throw check.wrong('the filter', 'a string', filter);
  const names = [...SUBSCRIBE_OPTIONS.filter((name) => name !== 'ack' && name !== 'signal'), 'identifier'];
  const { identifier, ...usual } = fields(options, 'the options of sendSubscribe()', names);
  const { requests, userProperties } = subscribeCall(filter, usual);
  const request = { ...requests[0], identifier: check.integer(identifier, 'identifier', 1, LARGEST_IDENTIFIER) ?? 0 };
  const [{ context, inbox }, session] = client[PARTS]();
  if (!context.settings.verbatim)
    throw invalidArgument('sendSubscribe() needs a client with the option verbatim: true');
  if (inbox.isClosed) throw context.explain('closed', 'subscribe failed: the client was closed');

  const stream = new Stream(undefined, 'auto');
  // The SUBSCRIBE neither overtakes an earlier message, nor is called off by an unsubscribe() in the same tick.
  context.sendNow();
  await new Promise<void>((resolve, reject) => {
    session.subscriptions.subscribe(stream, [request], userProperties, { resolve, reject });
    context.sendNow();
  });
  return forget(session, stream) ?? request.qos;
}

/** Ends a subscriber without a word to the broker. Returns the QoS that it was granted, if the broker has answered. */
function forget({ subscriptions, dispatcher }: Session, stream: Stream): QoS | undefined {
  const member = [...stream.memberships.values()].at(0);
  if (!member?.isEstablished) return undefined;
  const { filter } = member;
  filter.remove(member);
  stream.memberships.clear();
  if (!filter.isWanted) subscriptions.table.forget(filter);
  dispatcher.ended(stream, undefined);
  return filter.granted;
}
