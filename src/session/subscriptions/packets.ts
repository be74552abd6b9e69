/** How changes to the broker's subscriptions are put into packets. */
import type { MqttError } from '../../base/error.js';
import { utf8Length } from '../../wire/bytes.js';
import type { ControlPacket, FilterRequest, QoS } from '../../wire/packets.js';
import { hasWildcard } from '../../wire/topics.js';
import type { Abilities, BrokerLimits, Outlet } from '../context.js';
import type { Filter, Member } from './filter.js';

/** AWS IoT Core takes no more. */
const MOST_FILTERS_IN_PACKET = 8;
const MOST_HEADER_BYTES = 11;

/**
 * One difference between what is wanted and what a link has been granted. A `'subscribe'` is one member's own. A
 * `'restore'` is for a broker that may lack the filter, and a `'check'` for one that should have it.
 */
export type Change<S> =
  | { readonly kind: 'subscribe'; readonly filter: Filter<S>; readonly member: Member<S> }
  | {
      readonly kind: 'restore' | 'check';
      readonly filter: Filter<S>;
      readonly member: Member<S>;
      readonly replays: number;
    }
  | { readonly kind: 'unsubscribe'; readonly filter: Filter<S>; readonly member?: undefined };

export function describeChange({ kind, filter }: Change<unknown>): string {
  return `${kind === 'unsubscribe' ? 'unsubscribe from' : 'subscribe to'} "${filter.text}"`;
}

/** Whether a change can join these in one packet. A subscription identifier holds for a whole packet, so then each goes alone. */
export function canJoin(batch: readonly Change<unknown>[], change: Change<unknown>, outlet: Outlet): boolean {
  const { kind, member } = batch[0];
  if (batch.length >= MOST_FILTERS_IN_PACKET || (member && outlet.info.limits.subscriptionIdentifiersAvailable))
    return false;
  const isAlike = change.kind === kind && change.member?.userProperties === member?.userProperties;
  const texts = [...batch, change].map(({ filter }) => filter.text).concat(member?.userProperties?.flat() ?? []);
  const mostBytes = texts.reduce((sum, text) => sum + 3 + utf8Length(text), MOST_HEADER_BYTES);
  const canGo = !obstacle(batch[0], outlet, mostBytes) && !obstacle(change, outlet, 0);
  return isAlike && canGo && batch.every(({ filter }) => filter !== change.filter);
}

export function packetFor<S>(
  batch: readonly Change<S>[],
  packetId: number,
  limits: BrokerLimits,
  retainHandlingOf: (change: Change<S>) => number,
): ControlPacket {
  const { filter, member } = batch[0];
  if (!member) return { type: 'unsubscribe', packetId, filters: batch.map((one) => one.filter.text), properties: {} };
  const filters = batch.map((change) => ({
    ...((change.filter.reader ?? change.member)?.request as FilterRequest),
    // Some brokers never answer a request for more than they can grant.
    qos: Math.min(change.filter.highestQos, limits.maximumQos) as QoS,
    retainHandling: retainHandlingOf(change) as 0 | 1 | 2,
  }));
  const isRouted = filter.some(({ request }) => request.identifier === undefined);
  const identifier = isRouted ? filter.identifier : member.request.identifier;
  const subscriptionIdentifiers = limits.subscriptionIdentifiersAvailable && identifier ? [identifier] : undefined;
  const properties = { subscriptionIdentifiers, userProperties: member.userProperties };
  return { type: 'subscribe', packetId, filters, properties };
}

/** Why this broker cannot be sent this change in a packet of `size` bytes, if it cannot. */
export function obstacle(
  { kind, filter, member }: Change<unknown>,
  { info: { limits }, abilities }: Outlet,
  size: number,
): [MqttError['code'], string] | undefined {
  if (size > limits.maxPacketBytes) {
    return ['too-large', `the packet takes ${size} bytes, and the broker's limit is ${limits.maxPacketBytes}`];
  }
  if (kind === 'unsubscribe') return undefined;
  if (filter.isShared && !limits.sharedSubscriptionsAvailable) {
    return ['unsupported', 'the broker has no shared subscriptions'];
  }
  if (!limits.wildcardsAvailable && hasWildcard(filter.text)) return ['unsupported', 'the broker has no wildcards'];
  const lacking = kind === 'subscribe' ? lackedOption(member, abilities) : undefined;
  return lacking === undefined ? undefined : ['unsupported', lacking];
}

/** Says which option of a subscription cannot be expressed, if one cannot. */
export function lackedOption(
  { request, userProperties }: Pick<Member<unknown>, 'request' | 'userProperties'>,
  { subscriptionOptions, properties }: Abilities,
): string | undefined {
  const options = ['noLocal', 'retainAsPublished'] as const;
  const names: string[] = subscriptionOptions ? [] : options.filter((name) => request[name]);
  if (!properties && userProperties?.length) names.push('userProperties');
  return names.length > 0
    ? `MQTT 3.1.1 has no ${names.join(' or ')}: leave that out, or use a broker with MQTT 5`
    : undefined;
}
