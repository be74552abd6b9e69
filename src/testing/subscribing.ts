import { quoted } from '../base/text.js';
import { utf8Length } from '../wire/bytes.js';
import { illegal } from '../wire/packet-error.js';
import { NO_PROPERTIES, type QoS, type SubscribePacket, type UnsubscribePacket } from '../wire/packets.js';
import { isFailure, ReasonCode } from '../wire/reason-codes.js';
import { filterProblem, splitShare } from '../wire/topics.js';
import { MAX_FILTER_BYTES, MAX_FILTERS } from './bounds.js';
import type { Channel } from './channel.js';
import type { Context } from './context.js';
import type { Session, Subscription } from './session.js';

export function subscribe(packet: SubscribePacket, session: Session, channel: Channel, context: Context): void {
  const { router, limits, log } = context;
  const { clientId } = session;
  if (packet.filters.some(({ filter, noLocal }) => noLocal && isShared(filter))) {
    throw illegal('it set No Local on a shared subscription'); // [MQTT-3.8.3-4]
  }
  const identifier = packet.properties.subscriptionIdentifiers?.[0];
  const wantRetained = new Map<string, Subscription>();
  let firstRefusal: (Refusal & { filter: string }) | undefined;

  const reasonCodes: number[] = [];
  for (const request of packet.filters) {
    const { filter, retainHandling } = request;
    const refusal = refusalOf(filter, session);
    const qos = Math.min(request.qos, limits.maximumQos) as QoS;
    reasonCodes.push(refusal?.reasonCode ?? qos);
    if (refusal) {
      firstRefusal ??= { ...refusal, filter };
      continue;
    }
    const subscription = { ...request, qos, session, identifier };
    const wanted = retainHandling === 0 || (retainHandling === 1 && !session.subscriptions.has(filter));
    if (wanted && !isShared(filter)) wantRetained.set(filter, subscription);
    router.subscribe(subscription);
  }

  // One line for the packet, however many filters it holds.
  const who = `client ${quoted(clientId)}`;
  if (firstRefusal) {
    const { filter, why, reasonCode } = firstRefusal;
    const filters = andOthers(filter, reasonCodes.filter(isFailure).length);
    log.write('warn', { clientId, filter, reasonCode }, `${who} was refused the filter ${filters}: ${why}`);
  } else {
    const [{ filter }] = packet.filters;
    log.write('debug', { clientId, filter }, `${who} subscribed to ${andOthers(filter, reasonCodes.length)}`);
  }
  channel.send({ type: 'suback', packetId: packet.packetId, reasonCodes, properties: NO_PROPERTIES });
  for (const subscription of wantRetained.values()) router.sendRetained(subscription);
}

export function unsubscribe(packet: UnsubscribePacket, session: Session, channel: Channel, context: Context): void {
  const reasonCodes = packet.filters.map((filter) => {
    if (context.router.unsubscribe(session, filter)) return ReasonCode.Success;
    return filterProblem(filter) ? ReasonCode.TopicFilterInvalid : ReasonCode.NoSubscriptionExisted;
  });
  channel.send({ type: 'unsuback', packetId: packet.packetId, reasonCodes, properties: NO_PROPERTIES });
}

interface Refusal {
  reasonCode: number;
  why: string;
}

function refusalOf(filter: string, session: Session): Refusal | undefined {
  const problem = filterProblem(filter);
  if (problem) return { reasonCode: ReasonCode.TopicFilterInvalid, why: `it ${problem}` };
  if (!session.user.maySubscribe(filter)) {
    return { reasonCode: ReasonCode.NotAuthorized, why: 'the rules allow no topic that it matches' };
  }
  if (session.subscriptions.has(filter)) return undefined;
  if (session.subscriptions.size >= MAX_FILTERS) {
    return { reasonCode: ReasonCode.QuotaExceeded, why: `a session may have ${MAX_FILTERS} filters` };
  }
  if (session.filterBytes + utf8Length(filter) > MAX_FILTER_BYTES) {
    return { reasonCode: ReasonCode.QuotaExceeded, why: `a session's filters may total ${MAX_FILTER_BYTES} bytes` };
  }
  return undefined;
}

function isShared(filter: string): boolean {
  return splitShare(filter).group !== undefined;
}

function andOthers(filter: string, count: number): string {
  return count > 1 ? `${quoted(filter)} (and ${count - 1} more)` : quoted(filter);
}
