/** Runs the `bridge` command between two real brokers, with a device at one and a watcher at the other. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from '@jest/globals';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { client, closeLater, numbers, start, until } from './command.js';

export async function mosquitto(options = {}) {
  return closeLater(await startMosquitto({ persistence: true, config: ['max_queued_messages 100000'], ...options }));
}

/** Keeps the texts of each topic, through restarts of the broker. */
export async function watcher(url, filter = '#') {
  const seen = {};
  const one = await client(url, { clientId: `watcher-${Math.random()}` });
  void (await one.subscribe(filter)).forEach((message) => void (seen[message.topic] ??= []).push(message.text()));
  const on = (topic) => seen[topic] ?? [];
  const upTo = (topic, last) =>
    until(
      `"${last}" on ${topic}`,
      () => on(topic).includes(String(last)),
      () => `${on(topic).length} came`,
    );
  return { client: one, seen, on, upTo };
}

/** Publishes a probe until the other side has it, and so knows that the bridge has subscribed. */
export async function untilBridged(sender, topic, receiver, renamed = topic) {
  const before = receiver.on(renamed).length;
  for (let tries = 0; receiver.on(renamed).length === before; tries++) {
    if (tries === 500) throw new Error(`No probe on ${topic} was carried`);
    await sender.publish(topic, 'probe');
    await sleep(50);
  }
}

/** Each of the numbers has come, and none before an earlier one. A crash or a cut may repeat some. */
export function expectAllInOrder(texts, count) {
  expect([...new Set(texts)]).toEqual(numbers(count));
  expect(texts.at(-1)).toBe(String(count - 1));
}

/** A bridge of `#` from a new Mosquitto to `far`, over links that can be cut. `send` publishes the next numbers on some topics. */
export async function site(far, ...flags) {
  const near = await mosquitto();
  const [nearLink, farLink] = [closeLater(await startProxy(near.port)), closeLater(await startProxy(far.port))];
  const [device, office] = [await client(near.url), await watcher(far.url)];
  const id = `site-${near.port}`;
  const run = () => start(`bridge --from ${nearLink.url} --to ${farLink.url} --out # -i ${id}`, flags);
  const counts = {};
  const send = (topics, count) => {
    const next = (topic) => device.publish(topic, String((counts[topic] = (counts[topic] ?? -1) + 1)));
    return Promise.all(numbers(count).flatMap(() => topics.map(next)));
  };
  const expectAll = async (topics) => {
    for (const topic of topics) {
      await until(
        `the last on ${topic}`,
        () => office.on(topic).at(-1) === String(counts[topic]),
        () => `${office.on(topic).length} came`,
      );
      expectAllInOrder(office.on(topic), counts[topic] + 1);
    }
  };
  const running = run();
  await untilBridged(device, 'the/probe', office);
  return { near, nearLink, farLink, device, office, run, running, send, expectAll };
}
