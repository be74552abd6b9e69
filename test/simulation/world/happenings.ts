/** The steps of a story that are done to the client. Without a `host`, they strike the broker in use, or the one dialled last. */
import { payloadOf } from '../labels.js';

const MALFORMED_PACKET = Buffer.from([0x36, 0x00]);
const YEAR_MS = 365 * 86_400_000;
const WALL_ERRORS_MS = { right: 0, '1970': -60 * YEAR_MS, 'years ahead': 5 * YEAR_MS, 'an hour behind': -3_600_000 };

export const HAPPENINGS = {
  incoming(world, { host, topic = 'in/a', qos = 0, count = 1, size, retain, odd, expirySeconds }) {
    const likeness = odd ? undefined : world.setup.lookalikes;
    const expiresAt = expirySeconds && !retain ? world.loop.now + 1000 * expirySeconds : Infinity;
    for (let made = 0; made < count; made++) {
      const number = ++world.incomingCount;
      const label = `i${number}`;
      const properties = { responseTopic: 'out/reply' };
      if (likeness === 'but for a property') properties.userProperties = [['tag', label]];
      const word = likeness === 'two values' ? world.random.pick('open', 'shut') : 'alike';
      const payload = likeness ? payloadOf(word) : payloadOf(label, size);
      const message = { number, label, topic, qos, retain, payload, properties, likeness, odd, expiresAt };
      world.brokerAt(host).publish(message);
    }
  },

  cut(world, { way = 'up', afterBytes, how = 'reset', nextLinks = 0 }) {
    const arm = (link, byteCount) => link[way].breakAfter(byteCount, () => link.cut(how));
    if (afterBytes === undefined) world.link?.cut(how);
    else if (world.link) arm(world.link, afterBytes);
    for (let count = 0; count < nextLinks; count++) {
      world.traps.push((link) => arm(link, link.random.between(1, 60 + 2 * (afterBytes ?? 0))));
    }
  },

  /** Until the work is done, each new link carries only so many bytes each way, and is cut at this age. */
  poorLinks(world, { bytes = Infinity, ms = 4000 }) {
    world.poorLinks = { bytes, ms, linksBefore: world.links.length };
  },

  loseConnack(world, { forget }) {
    if (forget) world.brokerAt().forget();
    world.link?.cut('reset');
    world.traps.unshift((link) => link.down.breakAfter(link.random.between(0, 4), () => link.cut('reset')));
  },

  silence(world, { way, ms = 30 }) {
    for (const name of way ? [way] : ['up', 'down']) world.link?.[name].freeze(ms);
  },

  stall(world, { ms = 30 }) {
    world.stallsUntil = Math.max(world.stallsUntil, world.loop.now + ms);
    for (const link of world.links) link.freeze(ms);
  },

  freeze(world, { host, ms = 30 }) {
    const broker = world.brokerAt(host);
    broker.frozenUntil = Math.max(broker.frozenUntil, world.loop.now + ms);
    for (const link of world.links) if (link.broker === broker) link.freeze(ms);
  },

  slowConnects(world, { host, ms = 0, cuts }) {
    const broker = world.brokerAt(host);
    broker.connectMs = ms;
    if (cuts) broker.connection?.link.cut('reset');
  },

  /** If it `spares` the present link, that only goes silent meanwhile. */
  refuse(world, { host, how = 'port', ms = 100, spares }) {
    const broker = world.brokerAt(host);
    broker.refusal = { how, until: world.loop.now + ms };
    if (spares) broker.connection?.link.freeze(ms);
    else broker.connection?.link.cut('reset');
  },

  disconnect(world, { reasonCode = 0x8b }) {
    world.brokerAt().connection?.dismiss(reasonCode);
  },

  garbage(world) {
    const { connection } = world.brokerAt();
    connection?.link.send({ type: 'garbage' }, MALFORMED_PACKET);
    connection?.hangUp();
  },

  forget(world, { host }) {
    world.brokerAt(host).forget();
  },

  /** The broker restarts from a snapshot that lacks the latest changes to the subscriptions. */
  rollBack(world, { host, changes = 1 }) {
    const broker = world.brokerAt(host);
    broker.connection?.link.cut('reset');
    broker.session?.rollBack(changes);
  },

  /** For a while, the broker takes only so many filters in a second. */
  throttle(world, { host, reasonCode = 0x97, allows = 0, ms = 100, cuts }) {
    const broker = world.brokerAt(host);
    broker.throttle = { reasonCode, allows, until: world.loop.now + ms, takenAt: [] };
    if (cuts) broker.connection?.link.cut('reset');
  },

  /** The same for messages. It may hang up instead of answering. */
  rateLimit(world, { host, reasonCode = 0x97, allows = 0, ms = 100, hangsUp }) {
    world.brokerAt(host).rateLimit = { reasonCode, allows, until: world.loop.now + ms, takenAt: [], hangsUp };
  },

  /** As a hub past its daily quota does, it hangs up on every message and gives no reason. Only time ends this. */
  overQuota(world, { host, ms = 100 }) {
    world.brokerAt(host).overQuotaUntil = world.loop.now + ms;
  },

  desert(world, { host, ms = 100 }) {
    world.brokerAt(host).desertedUntil = world.loop.now + ms;
  },

  /** The link stays up, and every message on it is "not authorized". */
  expireToken(world) {
    const { connection } = world.brokerAt();
    if (connection && world.setup.hasTokens) connection.hasExpiredToken = true;
  },

  setClock(world, { to = 'right' }) {
    world.count('steps of the clock');
    world.loop.wallErrorMs = WALL_ERRORS_MS[to];
    world.outbound.refusals.clockStepped();
    if (to !== 'right') world.clockErrors.add(to === '1970' ? 'in 1970' : 'plausible');
  },

  fillDisk({ disk }, { room = 0 }) {
    if (disk) disk.capacity = disk.messages.size + room;
  },

  limits(world, step) {
    const isLimit = ([name]) => !['do', 'waitMs', 'host'].includes(name);
    world.brokerAt(step.host).limits = Object.fromEntries(Object.entries(step).filter(isLimit));
  },

  forbid(world, { host, filter }) {
    world.brokerAt(host).forbidden.add(filter);
  },

  acks(world, { host, delayMs = 0, shuffled }) {
    world.brokerAt(host).acks = { delayMs, shuffled };
  },

  swallowAck(world) {
    world.brokerAt().acksToSwallow++;
  },

  diskFault(world, { writes = 1, lands }) {
    if (world.disk) world.disk.fault = { writes, lands };
  },

  /** The turns count from now, or from when the client next writes a packet of the type `upon`. */
  crash(world, { upon, afterTurns = 0, lands, downMs = 0 }) {
    world.doom = { upon, afterTurns, lands, downMs };
  },
};

/** Ends every fault. Poison stays poison, and a link that has vanished stays so if the client has the means to notice. */
export function heal(world) {
  world.traps = [];
  world.doom = undefined;
  world.poorLinks = undefined;
  if (world.disk) Object.assign(world.disk, { fault: undefined, capacity: Infinity });
  for (const broker of world.brokers) {
    Object.assign(broker, { refusal: undefined, throttle: undefined, acks: { delayMs: 0 }, acksToSwallow: 0 });
    Object.assign(broker, { connectMs: 0, rateLimit: undefined });
  }
  for (const { up, down } of world.links) for (const pipe of [up, down]) pipe.mend();
}

/** Somebody reads the log, and lifts the rules and limits for which messages are held. */
export function mend({ brokers }) {
  for (const broker of brokers.filter(({ isMended }) => !isMended)) {
    Object.assign(broker, { isMended: true, limits: {} });
    const link = broker.connection?.link;
    const { maximumQoS, maximumPacketSize, retainAvailable } = link?.referee.limits ?? { maximumQoS: 0 };
    if ((maximumQoS ?? maximumPacketSize ?? retainAvailable) !== undefined) link?.cut('reset');
  }
}
