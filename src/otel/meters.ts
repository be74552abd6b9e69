import type { BatchObservableCallback, Counter, Histogram, Meter } from '@opentelemetry/api';
import type { Observed, Stat } from '../client/telemetry.js';
import { safely } from './safely.js';

export interface Instruments {
  readonly sent: Counter;
  readonly consumed: Counter;
  readonly sendSeconds: Histogram;
  readonly processSeconds: Histogram;
}

const MESSAGES = '{message}';
/** The buckets are those of the semantic conventions. The SDK's own are meant for milliseconds. */
const SECONDS = {
  unit: 's',
  advice: { explicitBucketBoundaries: [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10] },
};

const STATS: Record<Stat, [name: string, kind: 'Gauge' | 'Counter', unit: string, description: string]> = {
  queued: ['queue.messages', 'Gauge', MESSAGES, 'Outbound messages that are not yet acknowledged'],
  queuedBytes: ['queue.size', 'Gauge', 'By', 'The size of the outbound queue'],
  inflight: ['queue.inflight', 'Gauge', MESSAGES, "Messages that await the broker's answer"],
  held: ['queue.held', 'Gauge', MESSAGES, 'Messages that are kept back because the broker refuses them'],
  inbox: ['inbox.messages', 'Gauge', MESSAGES, 'Received messages that wait to be read or acknowledged'],
  inboxBytes: ['inbox.size', 'Gauge', 'By', 'The size of the inbox'],
  published: ['published', 'Counter', MESSAGES, 'Messages delivered to a broker'],
  received: ['received', 'Counter', MESSAGES, 'Messages that came in, not counting resends'],
  dropped: ['dropped', 'Counter', MESSAGES, 'Messages reported as dropped'],
  reconnects: ['reconnects', 'Counter', '{connection}', 'Connections after the first'],
  offlineMs: ['offline.duration', 'Gauge', 'ms', 'For how long there has been no connection'],
  oldestUnackedMs: ['inbox.age', 'Gauge', 'ms', 'The age of the oldest message that waits to be read or acknowledged'],
};
const STATES: readonly Observed['state'][] = ['connecting', 'connected', 'waiting', 'closing'];

export function instrumentsOf(meter: Meter): Instruments {
  return {
    sent: meter.createCounter('messaging.client.sent.messages', {
      unit: MESSAGES,
      description: 'Messages whose sending has ended, well or not',
    }),
    consumed: meter.createCounter('messaging.client.consumed.messages', {
      unit: MESSAGES,
      description: 'Messages handed to a reader',
    }),
    sendSeconds: meter.createHistogram('messaging.client.operation.duration', {
      ...SECONDS,
      description: 'The time from the call that sends a message to its fate',
    }),
    processSeconds: meter.createHistogram('messaging.process.duration', {
      ...SECONDS,
      description: 'The time of one attempt of a handler',
    }),
  };
}

/** Offers `stats()` and the state to the meter, until the client has closed. */
export function observeUntilClosed(meter: Meter, client: Observed): void {
  const stats = Object.entries(STATS).map(([stat, [name, kind, unit, description]]) => ({
    stat: stat as Stat,
    observable: meter[`createObservable${kind}`](`holdfast.${name}`, { unit, description }),
  }));
  const state = meter.createObservableGauge('holdfast.state', { description: "1 for the client's state, else 0" });
  const observables = [state, ...stats.map(({ observable }) => observable)];
  const collect: BatchObservableCallback = (result) => {
    const attributes = { 'messaging.client.id': client.clientId };
    const values = client.stats();
    for (const { stat, observable } of stats) result.observe(observable, values[stat], attributes);
    for (const name of STATES) result.observe(state, Number(client.state === name), { ...attributes, state: name });
  };
  meter.addBatchObservableCallback(collect, observables);
  void client.closed.then(() => safely(() => meter.removeBatchObservableCallback(collect, observables)));
}
