import type { PublishPacket } from '../../wire/packets.js';
import { digestOf } from './digest.js';
import type { Member, Route } from './router.js';
import type { Stream } from './stream.js';

/** How many retained messages are remembered for each subscription, to tell whose replay the next one is. */
const MOST_REPLAYED = 1_024;

/** The subscriptions that get a message which came by these routes. Call it once for each message. */
export function audience(packet: PublishPacket, routes: readonly Route[], named: boolean): readonly Stream[] {
  if (routes.length === 1 && !packet.retain && routes[0].streams.every(hasOneFilter)) return routes[0].streams;
  const streams = new Set<Stream>();
  for (const route of routes) {
    // With retainAsPublished, a live message looks the same as a replayed one.
    const isReplay = packet.retain && route.members.some(({ replay, request }) => replay && !request.retainAsPublished);
    for (const stream of isReplay ? replayAudience(packet, route.members) : route.streams) {
      if (isReplay || !named || !isAnotherCopy(packet, route, stream)) streams.add(stream);
    }
  }
  return [...streams];
}

function hasOneFilter(stream: Stream): boolean {
  return stream.routes.length === 1;
}

/**
 * Each SUBSCRIBE makes the broker replay its retained messages, and nothing says which SUBSCRIBE a copy answers. It goes
 * to the newcomers that lack it. If none does, it is the late replay of an earlier member.
 */
function replayAudience(packet: PublishPacket, members: readonly Member[]): Stream[] {
  const digest = digestOf(packet);
  const lacking = members.filter(({ stream }) => !stream.replayed?.has(digest));
  let chosen = lacking.filter(({ replay }) => replay === 'current');
  if (chosen.length === 0) chosen = lacking.filter(({ replay }) => replay === 'overtaken');
  if (members.length === 1 && hasOneFilter(members[0].stream)) chosen = [members[0]];
  return chosen.map(({ stream }) => {
    stream.replayed ??= new Set();
    if (stream.replayed.size < MOST_REPLAYED) stream.replayed.add(digest);
    return stream;
  });
}

/** Some brokers send one copy for each filter that matches, one right after the other. */
export function isAnotherCopy(packet: PublishPacket, route: Route, stream: Stream): boolean {
  if (hasOneFilter(stream) || route.isShared) return false;
  const { copies } = stream;
  if (copies && !copies.routes.includes(route) && isSameMessage(copies.packet, packet)) {
    copies.routes.push(route);
    return true;
  }
  stream.copies = { packet, routes: [route] };
  return false;
}

function isSameMessage(a: PublishPacket, b: PublishPacket): boolean {
  return a.topic === b.topic && a.retain === b.retain && Buffer.compare(a.payload, b.payload) === 0;
}
