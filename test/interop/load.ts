import { setTimeout as sleep } from 'node:timers/promises';
import type { QoS } from '../../src/index.js';
import type { Client } from './clients.js';
import { afterTest, until } from './harness.js';

/** Publishes `<name>-0`, `<name>-1` and so on, every few milliseconds, with at most 10 under way. */
export function steadyLoad(client: Client, topic: string, name: string, qos: QoS) {
  const sent: string[] = [];
  const failures: unknown[] = [];
  let settled = 0;
  let isOn = true;
  afterTest(() => (isOn = false));
  void (async () => {
    for (; isOn; await sleep(4)) {
      if (sent.length - settled >= 10) continue;
      const text = `${name}-${sent.length}`;
      sent.push(text);
      void client
        .publish(topic, text, { qos })
        .catch((error) => failures.push(error))
        .then(() => settled++);
    }
  })();
  const settledUpTo = (count: number) =>
    until(
      () => settled >= count,
      () => `${settled} of ${count} messages on "${topic}" are settled`,
    );
  return {
    sent,
    /** Resolves once the broker has taken this many that are not yet sent. */
    more: (count: number) => settledUpTo(sent.length + count),
    /** Resolves once the broker has taken all. */
    async stop(): Promise<void> {
      isOn = false;
      await settledUpTo(sent.length);
      if (failures.length > 0) throw failures[0];
    },
  };
}

export function missing(sent: string[], received: string[]): string[] {
  const known = new Set(received);
  return sent.filter((text) => !known.has(text));
}

export function doubled(received: string[]): string[] {
  return received.filter((text, index) => received.indexOf(text) !== index);
}
