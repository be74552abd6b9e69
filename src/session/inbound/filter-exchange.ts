import { MqttError } from '../../base/error.js';
import { List, Slot } from '../../base/list.js';
import type { FilterRequest, QoS, SubackPacket, UserProperty } from '../../wire/packets.js';
import { isFailure } from '../../wire/reason-codes.js';
import { hasWildcard } from '../../wire/topics.js';
import { encodeControl } from '../../wire/write-control.js';
import { illegal } from '../../wire/packet-error.js';
import type { BrokerLimits, Outlet } from '../context.js';
import type { PacketIds } from '../packet-ids.js';
import { refusal } from '../refusal.js';
import type { Route, Router } from './router.js';

/** AWS IoT Core takes no more. */
const MOST_FILTERS_IN_PACKET = 8;

/** One filter to be subscribed or unsubscribed at the broker. */
export interface Change {
  readonly kind: 'subscribe' | 'restore' | 'unsubscribe';
  readonly route: Route;
  readonly userProperties: readonly UserProperty[] | undefined;
  /** What to ask for, worked out when it is sent. An UNSUBSCRIBE has none. */
  request?(): FilterRequest;
  sent?(): void;
  succeeded(reasonCode: number): void;
  failed(error: MqttError): void;
}

class Batch {
  constructor(readonly changes: Slot<Change>[]) {}
}

/** Takes changes to the broker in order, as SUBSCRIBE and UNSUBSCRIBE packets, on as many links as it takes. */
export class FilterExchange {
  readonly #unsent = new List<Slot<Change>>();
  /** By packet id, oldest first. */
  readonly #sent = new Map<number, Batch>();
  /** Whether what waits may be older than the messages that an earlier link has sent. */
  isOverdue = false;

  constructor(
    private readonly ids: PacketIds,
    private readonly router: Router,
  ) {}

  get unsent(): number {
    return this.#unsent.size;
  }

  /** Packets that await an answer. */
  get inflight(): number {
    return this.#sent.size;
  }

  get oldest(): Change | undefined {
    return this.#sent.size === 0 ? undefined : this.#sent.values().next().value?.changes[0].value;
  }

  /** Leaving the slot withdraws the change, unless it has been sent. */
  add(change: Change): Slot<Change> {
    const slot = new Slot(change);
    this.#unsent.push(slot);
    return slot;
  }

  /** While there is no link: puts `first` in front, in place of what was being restored. */
  restore(first: readonly Change[]): void {
    const others = this.#unsent.toArray();
    this.isOverdue ||= first.length > 0;
    for (const change of first) this.add(change);
    for (const slot of others) {
      if (slot.value.kind === 'restore') slot.leave();
      else this.#unsent.push(slot);
    }
  }

  /** The link is gone. What it left unanswered goes first on the next. */
  detach(): void {
    const unsent = this.#unsent.toArray();
    this.isOverdue ||= this.#sent.size > 0;
    for (const [packetId, { changes }] of this.#sent) {
      this.ids.release(packetId);
      for (const slot of changes) this.#unsent.push(slot);
    }
    this.#sent.clear();
    for (const slot of unsent) this.#unsent.push(slot);
  }

  /** While there is no link: every change that has not been answered. */
  pending(): Slot<Change>[] {
    return this.#unsent.toArray();
  }

  /** With `alone`, sends a single filter. */
  send(outlet: Outlet, alone: boolean): void {
    const { limits, broker } = outlet.info;
    for (let first = this.#unsent.first; first && this.ids.free > 0; first = this.#unsent.first) {
      if (alone && this.#sent.size > 0) return;
      if (first.value.kind === 'restore' && first.value.route.members.length === 0) {
        first.leave();
        continue;
      }
      const batch = new Batch(alone ? [first] : batchFrom(first, limits));
      const packetId = this.ids.take(batch);
      let packet = encode(batch, packetId, limits);
      if (packet.length > limits.maxPacketBytes) {
        batch.changes.length = 1;
        packet = encode(batch, packetId, limits);
      }
      for (const slot of batch.changes) slot.leave();
      const found = obstacle(first.value, limits, packet.length);
      if (found) {
        this.ids.release(packetId);
        first.value.failed(new MqttError(found[0], `cannot ${verb(first.value)}: ${found[1]}`, { broker }));
        continue;
      }
      this.#sent.set(packetId, batch);
      for (const { value } of batch.changes) {
        value.sent?.();
        if (!limits.subscriptionIdentifiersAvailable) (this.router.unnamed ??= new Set()).add(value.route);
      }
      outlet.send(packet);
    }
    if (this.#unsent.size === 0) this.isOverdue = false;
  }

  answer({ type, packetId, reasonCodes, properties }: SubackPacket, { info: { broker } }: Outlet): void {
    const batch = this.#sent.get(packetId);
    if (!batch || (batch.changes[0].value.kind === 'unsubscribe') !== (type === 'unsuback')) return;
    if (reasonCodes.length !== batch.changes.length) {
      throw illegal(`${type.toUpperCase()} has ${reasonCodes.length} results for ${batch.changes.length} filters`);
    }
    if (type === 'suback' && reasonCodes.some((code) => code > 2 && !isFailure(code))) {
      throw illegal('SUBACK grants a QoS that does not exist');
    }
    this.#sent.delete(packetId);
    this.ids.release(packetId);
    for (const [index, { value: change }] of batch.changes.entries()) {
      const code = reasonCodes[index];
      if (isFailure(code)) change.failed(refusal(`to ${verb(change)}`, code, properties, { broker }));
      else change.succeeded(code);
    }
  }
}

export function verb({ kind, route }: Change): string {
  return `${kind === 'unsubscribe' ? 'unsubscribe from' : 'subscribe to'} "${route.filter}"`;
}

/** A subscription identifier holds for a whole packet, so where there are any, each filter goes in its own. */
function batchFrom(first: Slot<Change>, limits: BrokerLimits): Slot<Change>[] {
  const { kind, userProperties } = first.value;
  const batch = [first];
  if (kind !== 'unsubscribe' && limits.subscriptionIdentifiersAvailable) return batch;
  if (obstacle(first.value, limits, 0)) return batch;
  for (let slot = first.next; slot && batch.length < MOST_FILTERS_IN_PACKET; slot = slot.next) {
    const { value } = slot;
    if (value.kind !== kind || value.userProperties !== userProperties || obstacle(value, limits, 0)) break;
    if (batch.some((other) => other.value.route === value.route)) break;
    if (kind === 'restore' && value.route.members.length === 0) break;
    batch.push(slot);
  }
  return batch;
}

function encode({ changes }: Batch, packetId: number, limits: BrokerLimits): Uint8Array {
  const { kind, route, userProperties } = changes[0].value;
  if (kind === 'unsubscribe') {
    const filters = changes.map(({ value }) => value.route.filter);
    return encodeControl({ type: 'unsubscribe', packetId, filters, properties: {} });
  }
  // Some brokers never answer a request for more than they can grant.
  const filters = changes
    .flatMap(({ value }) => value.request?.() ?? [])
    .map((request) => ({ ...request, qos: Math.min(request.qos, limits.maximumQos) as QoS }));
  const subscriptionIdentifiers = limits.subscriptionIdentifiersAvailable ? [route.identifier] : undefined;
  return encodeControl({
    type: 'subscribe',
    packetId,
    filters,
    properties: { subscriptionIdentifiers, userProperties },
  });
}

function obstacle(
  { kind, route }: Change,
  limits: BrokerLimits,
  size: number,
): [MqttError['code'], string] | undefined {
  if (size > limits.maxPacketBytes) {
    return ['too-large', `the packet takes ${size} bytes, and the broker's limit is ${limits.maxPacketBytes}`];
  }
  if (kind === 'unsubscribe') return undefined;
  if (route.isShared && !limits.sharedSubscriptionsAvailable) {
    return ['unsupported', 'the broker has no shared subscriptions'];
  }
  if (!limits.wildcardsAvailable && hasWildcard(route.pattern)) return ['unsupported', 'the broker has no wildcards'];
  return undefined;
}
