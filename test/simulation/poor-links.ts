/** The story of a worker that restarts with a backlog, on links that each carry a few messages before they break. */

/** About what one job, and one of the worker's own messages, takes on the wire. */
const MESSAGE_BYTES = 100;

export function poorLinksStory(r) {
  const setup = {
    store: r.maybe(0.3, true),
    diskMs: r.maybe(0.7, 1, 4),
    latencyMs: r.pick(1, 3, 20),
    splitsChunks: r.maybe(0.3, true),
    client: {
      protocolVersion: r.maybe(0.25, 4),
      receiveMaximum: r.maybe(0.2, 5),
      inbox: { maxMessages: r.maybe(0.2, 8) },
      reconnect: { minDelayMs: r.maybe(0.5, 20) },
    },
    habits: { omitsDup: r.maybe(0.2, true), reusesIds: r.maybe(0.3, true), numbersAfresh: r.maybe(0.3, true) },
  };
  const qos = r.pick(1, 1, 2);
  const reader = {
    style: r.pick('loop', 'forEach', 'batches', 'listen', 'receive'),
    concurrency: r.maybe(0.4, 4),
    keyed: r.maybe(0.5, true),
    maxMessages: r.pick(1, 3),
    blockMs: r.maybe(0.6, 20, 150, 400),
  };
  // A link lasts for a few runs of the handler, since each step of its handshake may have to wait for one.
  const runMs = (reader.blockMs ?? 0) * (reader.style === 'batches' ? reader.maxMessages : 1);
  const bytes = r.maybe(0.6, 4 * MESSAGE_BYTES, 10 * MESSAGE_BYTES);
  const steps = [
    { do: 'subscribe', qos },
    { waitMs: 200, do: 'close', timeoutMs: 3000, downMs: 1000 },
    { waitMs: 500, do: 'incoming', qos, size: 60, count: r.between(15, 40) },
    { do: 'poorLinks', bytes, ms: r.pick(2000, 3000) + 6 * runMs },
    { waitMs: 1000, do: 'subscribe', qos, reader },
  ];
  if (r.chance(0.4)) steps.push({ do: 'enqueue', qos: r.pick(1, 2), size: 60, count: r.between(5, 20) });
  return { setup, steps };
}
