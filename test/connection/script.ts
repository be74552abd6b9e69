/** Shorthand for tests on the scripted broker. */
import { afterEach, jest } from '@jest/globals';
import { settle, track } from '../support/scripted-broker.js';

afterEach(() => void jest.restoreAllMocks());

export const range = (length) => Array.from({ length }, (_, index) => index);
export const texts = (packets) => packets.map(({ text }) => text);
export const types = (packets) => packets.map(({ type }) => type);
export const states = (calls) => calls.map(({ state }) => state);
export const hosts = (broker) => broker.dials.map(({ host }) => host).join('');

/** Publishes each text to one topic, and lets the client send what it can. */
export async function publishAll(client, payloads, options = undefined) {
  const calls = payloads.map((payload) => track(client.publish('t', String(payload), options)));
  await settle();
  return calls;
}

/** Acknowledges until the client has nothing more to say, and returns the messages that it sent. */
export async function acknowledgeRest(link) {
  const messages = [];
  await settle();
  for (let packets = link.take(); packets.length > 0; packets = link.take()) {
    messages.push(...packets.filter(({ type }) => type === 'publish'));
    await link.acknowledge(...packets);
  }
  return messages;
}

/** Answers the CONNECT of every new link with what `answer` returns for it, if anything. */
export function answerConnects(broker, answer) {
  broker.onLink = (link) => {
    link.onPacket = (packet) => {
      if (packet.type === 'connect') link.write(...[answer(link, packet) ?? []].flat());
    };
  };
}

/** Runs timers one by one until the condition holds. */
export async function runUntil(isDone, mostTimers = 20_000) {
  await settle();
  for (let timers = 0; !isDone(); timers++) {
    if (timers === mostTimers) throw new Error(`Waited in vain for ${isDone}`);
    jest.advanceTimersToNextTimer();
    await settle();
  }
}

/** Moves the monotonic clock on while no timer runs, as a blocked event loop does. */
export function standStill(ms) {
  const now = performance.now.getMockImplementation?.() ?? performance.now.bind(performance);
  jest.spyOn(performance, 'now').mockImplementation(() => now() + ms);
}

/** Makes `Math.random` repeatable. */
export function seedRandom(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  const random = () => (state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0) / 2 ** 32;
  jest.spyOn(Math, 'random').mockImplementation(random);
  return random;
}
