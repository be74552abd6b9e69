/** A bridge between two scripted brokers, on virtual time. */
import { bridge } from '../../../src/index.js';
import { judging } from '../../session/outbound/support.js';
import { advance, ScriptedBroker, settle, track, usualAnswer } from '../../support/scripted-broker.js';

/** A broker that answers all but messages by itself. `deliver` sends messages, and `acknowledged` has the texts of those that are done. */
export function source() {
  const broker = Object.assign(new ScriptedBroker(), { acknowledged: [], subscribes: [], unsubscribes: [] });
  const texts = [undefined];
  broker.onLink = (link) => {
    link.onPacket = (packet) => {
      const { type, packetId } = packet;
      if (type === 'connect')
        link.write({ type: 'connack', sessionPresent: broker.hasSession ?? broker.links.length > 1 });
      if (type === 'puback' || type === 'pubrec') broker.acknowledged.push(texts[packetId]);
      if (type === 'subscribe') broker.subscribes.push(...packet.filters);
      if (type === 'unsubscribe') broker.unsubscribes.push(...packet.filters);
      const answer = broker.answer?.(packet) ?? usualAnswer(packet);
      if (answer) link.write(answer);
    };
  };
  /** A text stands for a QoS 1 message whose topic is its first letter. */
  broker.deliver = (messages) => {
    const packets = messages.map((one) => {
      const message = { qos: 1, ...(typeof one === 'string' ? { topic: one[0], payload: one } : one) };
      return { type: 'publish', packetId: message.qos === 0 ? 0 : texts.push(message.payload) - 1, ...message };
    });
    for (let at = 0; at < packets.length; at += 10_000) broker.link.write(...packets.slice(at, at + 10_000));
    return settle();
  };
  return broker;
}

/** Two connected clients. `start` runs a bridge between them, and returns its outcome with a way to stop it. */
export async function sides({
  from: fromOptions = {},
  to: toOptions = {},
  judge = undefined,
  connack = {},
  near = source(),
} = {}) {
  const far = judging(judge, { connack: () => connack });
  const from = near.client({ brokers: 'mqtt://near', ...fromOptions });
  const to = far.client({ brokers: 'mqtt://far', keepAliveSeconds: 0, ...toOptions });
  await advance(50);
  const start = async (options = {}, target = to) => {
    const stop = new AbortController();
    const outcome = track(bridge(from, target, { filters: '#', signal: stop.signal, ...options }));
    await advance(5);
    return Object.assign(outcome, { stop: () => stop.abort() });
  };
  const cutFar = () => {
    far.down.add('far');
    return far.link.cut();
  };
  const healFar = () => {
    far.down.clear();
    to.reconnect();
    return advance(50);
  };
  return { near, far, from, to, start, cutFar, healFar };
}

export const logged = (broker) =>
  broker.logs.filter(({ level }) => /warn|error/.test(level)).map(({ message }) => message);
