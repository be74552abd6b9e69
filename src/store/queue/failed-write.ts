import type { MqttError } from '../../base/error.js';
import { State, TRANSITIONS, type OutboundMessage } from '../../session/outbound/message.js';
import type { StoreHost } from '../../session/store.js';

/** A write has failed, and these messages are not stored. Its other changes will be tried again. */
export function writeFailed(host: StoreHost, unwritten: readonly OutboundMessage[], error: MqttError): void {
  const failure = { code: error.code, message: error.message, cause: error.cause };
  for (const message of unwritten) {
    if (message.state !== State.Settled) host.giveUp(message, host.errorFor(message, failure), 'unwritten');
  }
  // QoS 1 can do without a packet id on disk. QoS 2 has to wait, so its caller is told. A request has its own timeout.
  for (const message of host.underWay()) {
    if (message.qos === 1) message.take(TRANSITIONS.store);
    if (TRANSITIONS.store[message.state] === undefined || !message.hasCaller || message.extras?.request) continue;
    host.report(message, host.errorFor(message, { ...failure, delivery: 'stored' }));
    message.owner = 'queue';
    if (message.extras) message.extras.requiresSubscriber = false;
  }
  host.changed();
}
