import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { ReasonCode } from '../../src/index.js';
import { CLUSTER_MS, rabbitmq, startCluster } from '../support/brokers/rabbitmq.js';
import { describeWith } from '../support/installed.js';
import { collect, join, type Client } from './clients.js';
import { afterTest, until } from './harness.js';

const NODES = [0, 1, 2];
/** One for each node, and one more that holds what is refused. */
const WRITERS = [...NODES, 3];
const OUTAGES = [
  { down: 0, end: 'stop' },
  { down: 1, end: 'kill' },
];

/** A client that knows every node, and tries `home` first. */
function joinAt(nodes, home, clientId, options = {}) {
  const urls = NODES.map((offset) => nodes[(home + offset) % nodes.length].url);
  return join(urls, { clientId, reconnect: undefined, ...options });
}

/** Sends "<reader> <writer> <count>" to every reader, by publish() and enqueue() in turn, and keeps each fate. */
class Load {
  readonly resolved: string[] = [];
  readonly enqueued: string[] = [];
  readonly rejected = new Map();
  readonly dropped = new Map();
  readonly #finished: Promise<unknown>;
  #running = true;

  constructor(client: Client, writer: number) {
    client.on('dropped', ({ payload, error }) => this.dropped.set(Buffer.from(payload).toString(), error));
    this.#finished = this.#run(client, writer);
    // After a failure, closing the client rejects what is left.
    afterTest(() => void this.finish().catch(() => {}));
  }

  /** Resolves once every message has a fate. */
  finish(): Promise<unknown> {
    this.#running = false;
    return this.#finished;
  }

  async #run(client: Client, writer: number): Promise<void> {
    const calls = [];
    for (let count = 0; this.#running; count++) {
      for (const reader of NODES) {
        const [topic, text] = [`readers/${reader}`, `${reader} ${writer} ${count}`];
        const [method, taken] = count % 2 === 0 ? ['publish', this.resolved] : ['enqueue', this.enqueued];
        calls.push(
          client[method](topic, text).then(
            () => taken.push(text),
            (error) => this.rejected.set(text, error),
          ),
        );
      }
      await sleep(20);
    }
    await Promise.all([...calls, client.flush()]);
  }
}

/** Resolves once each of these readers has had 100 more messages from every writer. */
function flowsTo(inboxes, readers: number[]): Promise<void> {
  const from = inboxes.map(({ texts }) => texts.length);
  const fresh = (reader, writer) =>
    inboxes[reader].texts.slice(from[reader]).filter((text) => text.startsWith(`${reader} ${writer} `)).length;
  // Counting stops at 100, so that the wait fails if only those go on that have enough.
  const counts = () => readers.flatMap((reader) => WRITERS.map((writer) => Math.min(fresh(reader, writer), 100)));
  return until(
    () => counts().every((count) => count === 100),
    () => `the counts for readers ${readers}, writer by writer, are ${counts()}`,
  );
}

describeWith(rabbitmq, 'on three RabbitMQ nodes', () => {
  test.each(['classic', 'quorum'])(
    'with %s queues, no message is lost in silence when one node is stopped and another is killed under load',
    async (queueType) => {
      const { nodes, close } = await startCluster(3, [`mqtt.durable_queue_type = ${queueType}`]);
      afterTest(close);
      const readers = await Promise.all(NODES.map((home) => joinAt(nodes, home, `reader-${home}`)));
      const inboxes = await Promise.all(NODES.map((home) => collect(readers[home], `readers/${home}`)));
      const writers = await Promise.all(NODES.map((home) => joinAt(nodes, home, `writer-${home}`)));
      expect([...readers, ...writers].map(({ connection }) => connection.broker)).toEqual(
        [...nodes, ...nodes].map(({ url }) => url),
      );
      const loads = writers.map((client, writer) => new Load(client, writer));
      const holding = new Load(await joinAt(nodes, 0, 'writer-3', { queue: { maxRefusedPerHour: 0 } }), 3);

      await flowsTo(inboxes, NODES);
      for (const { down, end } of OUTAGES) {
        await nodes[down][end]();
        // A classic queue lives on one node, and its reader has to wait for that node.
        await flowsTo(
          inboxes,
          NODES.filter((reader) => queueType === 'quorum' || reader !== down),
        );
        await nodes[down].start();
        await flowsTo(inboxes, NODES);
      }
      await Promise.all([...loads, holding].map((load) => load.finish()));
      for (const reader of NODES) await writers[2].publish(`readers/${reader}`, 'end');
      const copies = (await Promise.all(inboxes.map((inbox) => inbox.upTo('end'))))
        .flat()
        .filter((text) => text !== 'end');
      const received = new Set(copies);

      const resolved = loads.flatMap((load) => load.resolved);
      const enqueued = loads.flatMap((load) => load.enqueued);
      const rejected = new Map(loads.flatMap((load) => [...load.rejected]));
      const dropped = new Map(loads.flatMap((load) => [...load.dropped]));
      // docs/internals/figures.md quotes this line.
      process.stdout.write(
        `${queueType} queues: ${resolved.length} publish() calls resolved and ${rejected.size} rejected; ` +
          `${enqueued.length} messages enqueued and ${dropped.size} dropped; ${copies.length - received.size} repeats\n`,
      );

      expect(resolved.filter((text) => !received.has(text))).toEqual([]);
      expect(enqueued.filter((text) => !received.has(text) && !dropped.has(text))).toEqual([]);
      expect([...holding.resolved, ...holding.enqueued].filter((text) => !received.has(text))).toEqual([]);
      expect(readers.flatMap(({ mishaps }) => mishaps)).toEqual([]);
      // RabbitMQ refuses what is meant for a queue that it cannot reach, and nothing else.
      const refusals = [...rejected.values(), ...dropped.values()];
      expect(refusals.filter(({ reasonCode }) => reasonCode !== ReasonCode.ImplementationSpecificError)).toEqual([]);
      if (queueType === 'classic') {
        const refusedFor = new Set([...rejected.keys()].map((text) => parseInt(text)));
        expect(refusedFor).toEqual(new Set(OUTAGES.map(({ down }) => down)));
      }
    },
    CLUSTER_MS,
  );
});
