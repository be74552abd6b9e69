/** A broker that answers pings, and never some packets. */
import { describe, expect, test } from '@jest/globals';
import { publishAll, range, runUntil, states, texts } from '../../connection/script.js';
import { advance, ScriptedBroker, track, usualAnswer, useVirtualTime } from '../../support/scripted-broker.js';
import { describeEachQueue, losses } from './support.js';

useVirtualTime();

function ignoring(isIgnored, options) {
  const broker = new ScriptedBroker();
  broker.onLink = (link) =>
    (link.onPacket = (packet) => {
      if (packet.type === 'connect') link.write({ type: 'connack', sessionPresent: broker.links.length > 1 });
      else if (!isIgnored(packet) && usualAnswer(packet)) link.write(usualAnswer(packet));
    });
  const all = (type) => broker.links.flatMap(({ packets }) => packets).filter((packet) => packet.type === type);
  return { broker, all, client: broker.client(options) };
}

const atQos2 = ({ qos }) => qos === 2;

describeEachQueue('on 3.1.1, messages at a QoS 2 that the broker never answers', (kept) => {
  test('step aside on the first link, and the warnings name the QoS and not the client id', async () => {
    const { broker, client } = ignoring(atQos2, { ...kept(), protocolVersion: 4 });
    await publishAll(client, range(30), { qos: 2 });
    const later = track(client.publish('other', ''));
    await advance(6000);
    expect([later.state, broker.links.length]).toEqual(['resolved', 1]);
    await advance(70_000);
    expect(broker.warnings.length).toBeGreaterThan(2);
    for (const words of broker.warnings) expect(words).toMatch(/^(?!.*clientId).*QoS 2.*qos: 1/);
  });

  test('are given up together after five links, and their callers are told why', async () => {
    const { client, all } = ignoring(atQos2, { ...kept(), protocolVersion: 4 });
    const calls = await publishAll(client, range(30), { qos: 2 });
    await runUntil(() => !states(calls).includes('pending'));
    const error = { code: 'poison', delivery: 'unknown', message: expect.stringContaining('qos: 1') };
    expect(calls).toMatchObject(Array(30).fill({ error }));
    expect(all('publish')).toHaveLength(5 * 30);
  });
});

test('on 3.1.1, the QoS 2 messages that the broker has answered keep their places behind one that it ignores', async () => {
  const isIgnored = ({ type, text }) => type === 'pubrel' || text === 'ignored';
  const { broker, client } = ignoring(isIgnored, { protocolVersion: 4 });
  await publishAll(client, ['ignored', ...range(60)], { qos: 2 });
  await advance(19_000);
  expect(broker.links[0].packets.filter(({ type }) => type === 'publish')).toHaveLength(20);
});

test('once a QoS 2 message has been given up, the next takes one timeout, until the broker answers one', async () => {
  const { client, all } = ignoring(({ text }) => text?.startsWith('ignored'));
  for (const text of ['ignored 1', 'ignored 2', 'taken', 'ignored 3']) {
    const call = track(client.publish('t', text, { qos: 2 }));
    await runUntil(() => call.state !== 'pending');
  }
  const fiveTimes = (text) => Array(5).fill(text);
  expect(texts(all('publish'))).toEqual([...fiveTimes('ignored 1'), 'ignored 2', 'taken', ...fiveTimes('ignored 3')]);
});

test('an ignored message holds up no other after links that were cut with it unanswered', async () => {
  const { broker, client } = ignoring(({ topic }) => topic === 'ignored');
  void client.publish('ignored', '');
  for (const links of [1, 2, 3]) {
    await runUntil(() => broker.links.length === links && broker.link.take('publish').length > 0);
    await broker.link.cut();
  }
  const later = track(client.publish('other', ''));
  await advance(40_000);
  expect(later.state).toBe('resolved');
});

test('a broker that answers in order, however slowly, still gets one QoS 2 message at a time', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client({ protocolVersion: 4 });
  const link = await broker.accept();
  link.answersPings = false;
  await publishAll(client, range(3), { qos: 2 });
  await advance(3000);
  const [first, ping] = link.take();
  await link.send(usualAnswer(first), { type: 'pingresp' });
  expect([ping.type, texts(link.take('publish'))]).toEqual(['pingreq', []]);
});

test('one lost answer on 3.1.1 lets no more than 20 QoS 2 messages be under way', async () => {
  const { client, all } = ignoring(atQos2, { protocolVersion: 4 });
  await publishAll(client, range(30), { qos: 2 });
  await advance(3000);
  expect(all('publish')).toHaveLength(20);
});

test('a broker that answers no message at all deletes none from the queue', async () => {
  let isStuck = true;
  const { broker, client } = ignoring(({ type }) => isStuck && type === 'publish');
  for (const number of range(3)) void client.enqueue(`t${number % 2}`, '');
  await advance(1_500_000);
  isStuck = false;
  const flush = track(client.flush());
  await runUntil(() => flush.state !== 'pending');
  expect([losses(broker), client.stats().published]).toEqual([[], 3]);
});

describe('a SUBSCRIBE that the broker never answers', () => {
  test('is given up, though a message times out beside it', async () => {
    const { client, all } = ignoring(({ type }) => type === 'subscribe' || type === 'publish');
    const calls = [track(client.subscribe('in')), track(client.publish('out', ''))];
    await runUntil(() => !states(calls).includes('pending'));
    expect(calls).toMatchObject(Array(2).fill({ error: { code: 'poison' } }));
    expect(all('subscribe').length).toBeLessThanOrEqual(10);
  });

  test('never ends a subscription that has been made', async () => {
    const setup = ignoring(({ type }) => type === 'subscribe' && setup.broker.links.length > 1, { ackTimeoutMs: 500 });
    const subscribing = track(setup.client.subscribe('in'));
    await advance(100);
    const reading = track(subscribing.value.receive());
    await setup.broker.link.cut();
    await runUntil(() => setup.broker.links.length > 9);
    expect(reading.state).toBe('pending');
  });
});

test('after three links that carried no answer, the next starts with one message', async () => {
  const { broker, client } = ignoring(({ type }) => type === 'publish');
  const { onLink } = broker;
  broker.onLink = (link) => onLink(Object.assign(link, { answersPings: false }));
  await publishAll(client, range(10));
  await runUntil(() => broker.links.filter(({ packets }) => packets.length > 1).length === 4);
  const sent = broker.links.map(({ packets }) => packets.filter(({ type }) => type === 'publish').length);
  expect(sent.filter((count) => count > 0)).toEqual([10, 10, 10, 1]);
});

test('a program that publishes again at each verdict does not make the client spin', async () => {
  const { broker, client } = ignoring(({ type }) => type === 'publish' && Boolean(broker.link.hangUp()));
  let failures = 0;
  const publish = () => client.publish('t', '').catch(({ code }) => code === 'poison' && ++failures < 50 && publish());
  void publish();
  await advance(60_000);
  expect(failures).toBeGreaterThan(1);
  expect(failures).toBeLessThan(15);
});
