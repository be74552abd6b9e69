import { describe } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { runUntil } from '../../connection/script.js';
import { advance, ScriptedBroker, settle, track, usualAnswer } from '../../support/scripted-broker.js';

/** Runs the same stories on a queue in memory and on one in a store. `kept()` gives the options for a new one. */
export function describeEachQueue(name, body) {
  describe(`${name}, in memory,`, () => body(() => ({})));
  describe(`${name}, in a store,`, () => body(() => ({ store: levelStore(new MemoryLevel()) })));
}

/**
 * A broker that accepts every CONNECT and answers after `latencyMs`. `broker.judge` returns a reason code with which to
 * refuse a PUBLISH, if any. `broker.taken` has the others, and `broker.seen` all.
 */
export function judging(judge = () => 0, { latencyMs = 10, connack = () => ({}) } = {}) {
  const broker = Object.assign(new ScriptedBroker(), { judge, taken: [], seen: [] });
  broker.onLink = (link) => {
    let due;
    const later = (answer) => {
      if (due?.at !== performance.now()) {
        const batch = (due = { at: performance.now(), answers: [] });
        setTimeout(() => link.write(...batch.answers), latencyMs);
      }
      due.answers.push(answer);
    };
    link.onPacket = (packet) => {
      if (packet.type === 'connect') later({ type: 'connack', properties: connack(link) });
      const reasonCode = packet.type === 'publish' ? broker.judge(packet, link) || 0 : 0;
      if (packet.type === 'publish') broker.seen.push({ ...packet, at: performance.now() });
      if (packet.type === 'publish' && reasonCode === 0) broker.taken.push(packet.text);
      const answer = usualAnswer(packet);
      if (answer) later({ ...answer, reasonCode });
    };
  };
  return broker;
}

/** Each message's payload is its topic and its number. */
export async function enqueueAll(client, topics, count, options = undefined) {
  const calls = [];
  for (let n = 0; n < count; n++)
    for (const topic of topics) calls.push(client.enqueue(topic, `${topic}${n}`, options));
  const all = track(Promise.all(calls));
  while (all.state === 'pending') await settle();
  if (all.error) throw all.error;
}

export const named = (topic, from, to) => Array.from({ length: to - from }, (_, n) => `${topic}${from + n}`);
export const on = (topic, texts) => texts.filter((text) => text.startsWith(topic));
export const losses = (broker) => broker.heard('dropped').map(({ payload, error }) => `${payload} ${error.code}`);
export const errors = (broker) => broker.logs.filter(({ level }) => level === 'error').map(({ message }) => message);

/** Returns how long it took. */
export async function flushed(client) {
  const start = performance.now();
  const flush = track(client.flush());
  await runUntil(() => flush.state !== 'pending');
  if (flush.error) throw flush.error;
  return performance.now() - start;
}

/** A client whose broker is down until `goOnline()`. */
export function offline(options, broker = judging()) {
  broker.down.add('a');
  const client = broker.client(options);
  const goOnline = async () => {
    await settle();
    broker.down.clear();
    client.reconnect();
    await advance(100);
  };
  return { broker, client, goOnline };
}

/** More than a stalled link takes in one write. */
export const LARGE = Buffer.alloc(200_000);

/** A database whose next writes fail for as long as `isFull` is set. */
export function fillableDatabase() {
  const db = new MemoryLevel();
  const batch = db.batch.bind(db);
  db.batch = (...values) => (db.isFull ? Promise.reject(new Error('no space left on device')) : batch(...values));
  return db;
}
