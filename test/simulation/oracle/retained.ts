/** Judges the retained values that a subscription is handed. */
import { matches, SHARED } from '../world/broker-session.js';
import { wasPassedOn, wasWithheld } from './allowances.js';
import { hasFailed } from './claims.js';

/** A subscription gets no replay that it has declined, and none that only repeats the last. */
export function checkReplay(inbound, arrival, source) {
  const { delivery, message, content, number } = arrival;
  if (!delivery.isReplay || source === inbound.program.rest || inbound.world.setup.retainAsPublished) return;
  if (!arrival.owners.includes(source)) return;
  if (source.retainHandling === 'never') inbound.fail('retained', arrival, `was replayed to ${source.name}`);
  const last = source.handovers.findLast((one) => one.arrival.message.topic === message.topic)?.arrival;
  if (!last?.delivery.isReplay || last.content !== content || !last.owners.includes(source)) return;
  const isNews = (one) => one.message.topic === message.topic && (!one.delivery.isReplay || one.content !== content);
  const upsetsMemory = (one) => one.message.topic === message.topic && (one.droppedAs || wasPassedOn(one));
  if (inbound.arrivals.slice(last.number, number).some(isNews) || inbound.arrivals.some(upsetsMemory)) return;
  if (inbound.claims.matching(message.topic).some(hasFailed)) return;
  inbound.fail('retained', arrival, `was replayed to ${source.name}, which had just had that value`);
}

/** Names a subscription that lacks a value which the broker in use retains, or has gone back to an older one. */
export function staleValue({ program, link }) {
  const { inbound, subscriptions } = program;
  for (const source of subscriptions) {
    if (source.state !== 'live' || source.retainHandling === 'never') continue;
    const missed = missedReplay(inbound, source);
    if (missed) return `${source.name} lacks ${missed.message.label}, which its SUBSCRIBE drew`;
    if (source.retainHandling === 'if-new') continue;
    const filters = [...source.filters].filter((filter) => !SHARED.test(filter) && !link.broker.forbidden.has(filter));
    for (const retained of link.broker.retained.values()) {
      const { topic, payload, label, number, odd } = retained;
      if (odd === 'topic' || wasWithheld(retained, link) || !filters.some((filter) => matches(filter, topic))) continue;
      const latest = inbound.ofMessage(retained).at(-1);
      if (latest?.mayResend.some(({ delivery }) => delivery !== latest.delivery)) continue;
      const wasTold = (one) => one.droppedAs || inbound.handoversTo(source, [one]).length > 0;
      const told = inbound.arrivals.filter(
        (one) => one.message.topic === topic && one.message.odd !== 'topic' && wasTold(one),
      );
      const isEqual = ({ message }) => message.payload.equals(payload);
      if (!told.some(isEqual)) return `${source.name} lacks ${label}, which is retained`;
      const isCurrent = (one) => isEqual(one) || (!one.delivery.isReplay && one.message.number > number);
      // A value that was dropped has changed nothing for the reader.
      const last = told.findLast((one) => isCurrent(one) || !(one.droppedAs || wasPassedOn(one)));
      if (!isCurrent(last)) {
        return `${source.name} is left with ${last.message.label}, and ${label} is retained`;
      }
    }
  }
  return undefined;
}

/** A replay that this subscription drew as it was made, of a value that it was never given. */
function missedReplay(inbound, source) {
  return inbound.arrivals.find((arrival) => {
    const { delivery, content, isSeen, mayBePassedOver } = arrival;
    if (delivery.newcomer !== source || !isSeen || mayBePassedOver) return false;
    const equal = inbound.arrivals.filter((one) => one.content === content);
    const isWanted = inbound.claims.owed(arrival).includes(source);
    return isWanted && !equal.some(({ droppedAs }) => droppedAs) && inbound.handoversTo(source, equal).length === 0;
  });
}
