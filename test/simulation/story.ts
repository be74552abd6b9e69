/**
 * A story is plain data: a setup, and steps. A field that is left out has its tamest value, so a story shrinks by
 * losing steps and fields.
 */
import { BIRTH } from './labels.js';
import { poorLinksStory } from './poor-links.js';
import { Random } from './random.js';

const TOPICS_IN = ['in/a', 'in/a', 'in/a', 'in/b', 'in/b', 'in/a/x', 'at/10.7'];
const TOPICS_OUT = ['out/first', 'out/first', 'out/second', 'out/third', 'o'];
const USUAL_FILTERS = ['in/a', 'in/a', 'in/b', 'in/+', 'in/#', 'in/#', 'in/a/#'];
const FILTERS = [...USUAL_FILTERS, ...USUAL_FILTERS, '$share/g/in/b', '$share/g/in/b', '$queue/in/b', 'at/10.7'];
const EVENTS = ['connected', 'disconnected', 'connectFailed', 'reconnecting', 'sessionLost', 'dropped'];

const host = (r) => r.maybe(0.25, 'a', 'b');
const size = (r) => (r.chance(0.01) ? 70_000 : r.maybe(0.3, 20, 60, 300));
const abortMs = (r) => r.maybe(0.15, -1, 0, 1, 5, 30, 2000);

const message = (r) => ({
  topic: r.maybe(0.04, 'denied', 'denied', 'poison') ?? r.pick(...TOPICS_OUT),
  qos: r.pick(0, 1, 1, 2, 2),
  count: r.maybe(0.4, 2, 3, 5, 12),
  size: size(r),
  retain: r.maybe(0.1, true),
  tagged: r.maybe(0.1, true),
  expirySeconds: r.maybe(0.15, 1, 2, 30),
  abortMs: abortMs(r),
});

const reader = (r) => ({
  style: r.pick('loop', 'loop', 'loop', 'forEach', 'forEach', 'forEach', 'batches', 'batches', 'listen', 'receive'),
  concurrency: r.maybe(0.6, 2, 4),
  keyed: r.maybe(0.6, true),
  maxMessages: r.maybe(0.7, 1, 3, 10),
  maxWaitMs: r.maybe(0.7, 1, 20, 300),
  failShare: r.maybe(0.35, 0.1, 0.5),
  attempts: r.maybe(0.5, 2, 4),
  retryMs: r.maybe(0.6, 1, 10, 1000),
  deadLetterMs: r.maybe(0.4, 0, 30),
  workMs: r.maybe(0.6, 1, 5, 40, 1500),
  awaits: r.maybe(0.25, 'publish', 'publish', 'reply', 'request'),
  quitsAt: r.maybe(0.25, 1, 2, 5),
  // A loop that is left may be started again at once.
  loopsAgain: r.maybe(0.6, true),
  acksBeforeLeaving: r.maybe(0.3, true),
  acks: r.maybe(0.5, 'early', 'later', 'later', 'when told'),
  abortMs: r.maybe(0.15, 0, 5, 100, 3000),
});

const limits = (r) => ({
  receiveMaximum: r.maybe(0.6, 1, 2, 3, 10),
  maximumQoS: r.maybe(0.1, 0, 1, 1),
  maximumPacketSize: r.maybe(0.15, 64, 90, 200),
  topicAliasMaximum: r.maybe(0.5, 1, 2, 10),
  retainAvailable: r.maybe(0.1, false),
  wildcardSubscriptionAvailable: r.maybe(0.03, false),
  sharedSubscriptionAvailable: r.maybe(0.05, false),
  subscriptionIdentifiersAvailable: r.maybe(0.25, false),
  serverKeepAlive: r.maybe(0.1, 2, 20),
  responseInformation: r.maybe(0.15, 'answers'),
});

/** What the program does, each with its usual weight. */
const CALLS = {
  publish: [6, message],
  enqueue: [4, message],
  flush: [1, (r) => ({ abortMs: abortMs(r) })],
  ready: [0.3, (r) => ({ abortMs: abortMs(r) })],
  request: [1.5, (r) => ({ qos: r.pick(0, 1, 2), timeoutMs: r.pick(20, 1000, 8000), abortMs: abortMs(r) })],
  subscribe: [
    4,
    (r) => ({
      filters: [
        ...new Set([r.pick(...FILTERS), r.maybe(0.2, ...FILTERS), r.maybe(0.06, 'denied', 'denied', 'poison')]),
      ].filter(Boolean),
      qos: r.pick(0, 1, 1, 2, 2),
      ack: r.maybe(0.4, 'auto', 'manual', 'on-arrival'),
      retainHandling: r.maybe(0.2, 'if-new', 'never'),
      tagged: r.maybe(0.7, true),
      abortMs: abortMs(r),
      reader: r.chance(0.75) ? reader(r) : undefined,
    }),
  ],
  unsubscribe: [1, (r) => (r.chance(0.5) ? { which: r.between(0, 5) } : { filter: r.pick(...FILTERS) })],
  read: [2, (r) => ({ which: r.maybe(0.6, 0, 1, 2, 3), reader: reader(r) })],
  ack: [1, (r) => ({ which: r.between(0, 5) })],
  reconnect: [0.7, () => ({})],
  close: [
    0.6,
    (r) => ({ timeoutMs: r.pick(0, 0, 10, 3000), endSession: r.maybe(0.15, true), downMs: r.maybe(0.5, 20, 6000) }),
  ],
};

const subscription = (r) => ({ do: 'subscribe', ...CALLS.subscribe[1](r) });

/** What happens to it. */
const HAPPENINGS = {
  incoming: [
    8,
    (r) => ({
      host: host(r),
      topic: r.pick(...TOPICS_IN),
      qos: r.pick(0, 1, 1, 2, 2),
      count: r.maybe(0.5, 2, 4, 8, 20),
      size: r.maybe(0.2, 60, 300),
      retain: r.maybe(0.1, true),
      odd: r.maybe(0.05, 'format', 'text', 'will delay', 'topic'),
      expirySeconds: r.maybe(0.1, 1, 2, 30),
    }),
  ],
  cut: [
    4,
    (r) => ({
      way: r.pick('up', 'down'),
      afterBytes: r.chance(0.7) ? r.between(1, r.pick(10, 60, 300)) : undefined,
      how: r.pick('reset', 'reset', 'close', 'vanish'),
      nextLinks: r.maybe(0.3, 1, 2, 5),
    }),
  ],
  loseConnack: [1, (r) => ({ forget: r.maybe(0.5, true) })],
  silence: [1, (r) => ({ way: r.maybe(0.5, 'up', 'down'), ms: r.pick(30, 1500, 20_000) })],
  stall: [0.6, (r) => ({ ms: r.pick(30, 1500, 13_000) })],
  freeze: [0.6, (r) => ({ host: host(r), ms: r.pick(100, 3000, 40_000) })],
  slowConnects: [0.6, (r) => ({ host: host(r), ms: r.pick(0, 50, 400, 6000), cuts: r.maybe(0.6, true) })],
  refuse: [
    1.5,
    (r) => ({
      host: host(r),
      how: r.pick('port', 'connack', 'mute', 'hang up'),
      ms: r.pick(100, 2000, 15_000),
      spares: r.maybe(0.3, true),
    }),
  ],
  disconnect: [0.7, (r) => ({ reasonCode: r.pick(0x8b, 0x8e, 0x80, 0x94, 0x97) })],
  garbage: [0.2, () => ({})],
  forget: [1.2, (r) => ({ host: host(r) })],
  rollBack: [0.7, (r) => ({ host: host(r), changes: r.pick(1, 2, 5) })],
  throttle: [
    0.7,
    (r) => ({
      host: host(r),
      reasonCode: r.pick(0x80, 0x83, 0x91, 0x97),
      allows: r.maybe(0.5, 1, 2),
      ms: r.pick(100, 2500, 20_000),
      cuts: r.maybe(0.6, true),
    }),
  ],
  limits: [1, (r) => ({ host: host(r), ...limits(r) })],
  forbid: [0.2, (r) => ({ host: host(r), filter: r.pick(...FILTERS) })],
  acks: [1, (r) => ({ host: host(r), delayMs: r.pick(0, 10, 300, 2500), shuffled: r.maybe(0.6, true) })],
  swallowAck: [0.5, () => ({})],
  diskFault: [0.5, (r) => ({ writes: r.pick(1, 1, 3), lands: r.maybe(0.3, true) })],
  crash: [
    1.5,
    (r) => ({
      upon: r.maybe(0.6, 'publish', 'pubrel', 'pubrec', 'pubrec', 'pubcomp', 'puback'),
      afterTurns: r.maybe(0.5, 1, 2, 3, 5, 8, 12),
      lands: r.maybe(0.5, true),
      downMs: r.maybe(0.5, 20, 6000),
    }),
  ],
};

function setupOf(r) {
  return {
    twoBrokers: r.maybe(0.35, true),
    store: r.maybe(0.45, true),
    diskMs: r.maybe(0.7, 1, 4, 25),
    pageSize: r.maybe(0.4, 1, 3),
    // Each process draws the same random numbers, so that it starts at its predecessor's packet ids.
    sameLuck: r.maybe(0.3, true),
    // Each process makes the subscriptions of the one before it, with up to this long before each.
    resubscribeMs: r.maybe(0.6, 0, 10, 100, 3000),
    // What comes in has one of two payloads, or just one, and then differs in a property or in nothing.
    lookalikes: r.maybe(0.25, 'but for a property', 'wholly', 'two values', 'two values'),
    latencyMs: r.maybe(0.8, 1, 3, 20),
    splitsChunks: r.maybe(0.3, true),
    socketBytes: r.maybe(0.2, 30, 200),
    retainAsPublished: r.maybe(0.1, true),
    client: {
      cleanStart: r.maybe(0.1, true),
      sessionExpirySeconds: r.maybe(0.15, 0, 5),
      keepAliveSeconds: r.maybe(0.5, 0, 2, 10),
      ackTimeoutMs: r.maybe(0.5, 2000),
      ack: r.maybe(0.3, 'manual', 'on-arrival'),
      receiveMaximum: r.maybe(0.5, 1, 2, 5),
      topicAliases: r.maybe(0.6, false, true, true, true, true),
      reconnect: {
        minDelayMs: r.maybe(0.8, 2, 20),
        stableAfterMs: r.maybe(0.6, 0, 100),
        suspectAfterMs: r.maybe(0.5, 40, 300, 1000),
      },
      queue: {
        maxMessages: r.maybe(0.4, 1, 3, 8),
        maxBytes: r.maybe(0.15, 100, 500),
        whenFull: r.maybe(0.66, 'reject', 'drop-oldest'),
        poisonAfter: r.maybe(0.5, 2, 3),
      },
      inbox: {
        maxMessages: r.maybe(0.5, 1, 2, 4, 8),
        maxBytes: r.maybe(0.15, 100, 500),
        holdUnclaimedMs: r.maybe(0.5, 50, 2000),
      },
    },
    limits: limits(r),
    habits: {
      floods: r.maybe(0.3, true),
      dropsPastWindow: r.maybe(0.15, true),
      // The share of unacknowledged QoS 1 messages that expire, or go to another client, when a link ends.
      neverResends: r.maybe(0.25, 0.4, 1),
      rewritesDots: r.maybe(0.4, 'with identifier', 'without identifier'),
      copyPerFilter: r.maybe(0.5, true),
      reusesIds: r.maybe(0.5, true),
      omitsDup: r.maybe(0.2, true),
      saysIdInUse: r.maybe(0.3, true),
      saysNoSubscribers: r.maybe(0.2, true),
      acksTwice: r.maybe(0.1, true),
      usesAliases: r.maybe(0.4, true),
      skipsDuplicates: r.maybe(0.4, true),
      numbersAfresh: r.maybe(0.15, true),
      forwardsAtPubrel: r.maybe(0.5, true),
      endsQos0Subscriptions: r.maybe(0.4, true),
      queuesNoRetained: r.maybe(0.4, true),
      sloppiness: r.maybe(0.1, 'flag', 'spare byte'),
    },
  };
}

/**
 * Some losses need four or five things to meet, which an even mix seldom brings about. A story with a theme has the
 * setup for one of them, opens with subscriptions, and has these `weights` for some kinds of step, which it may `vary`.
 */
const THEMES = [
  {
    // A new process meets the backlog of subscriptions that it has yet to make.
    arrange(r, setup) {
      setup.resubscribeMs = r.pick(10, 100, 3000);
      setup.habits.copyPerFilter = r.maybe(0.7, true);
    },
    weights: { incoming: 25, close: 6, crash: 4, subscribe: 4 },
  },
  {
    // A message is held when its link ends, and another comes in its place.
    arrange(r, setup) {
      setup.lookalikes = r.pick('but for a property', 'wholly', 'two values');
      const givesUp = { neverResends: r.pick(0.4, 1), reusesIds: true };
      Object.assign(setup.habits, r.pick(givesUp, { numbersAfresh: true, omitsDup: r.maybe(0.4, true) }));
      setup.latencyMs = r.pick(3, 20);
      setup.client.receiveMaximum = r.maybe(0.7, 5);
    },
    opening: (r) => r.maybe(0.6, [{ do: 'subscribe', filters: ['in/#'], reader: { workMs: r.pick(5, 40) } }]),
    vary: {
      incoming: (r) => r.maybe(0.8, { topic: 'in/a', qos: 1 }),
      cut: (r) => r.maybe(0.5, { way: 'down', afterBytes: r.between(30, 300) }),
    },
    weights: { incoming: 40, cut: 15, reconnect: 5 },
  },
  {
    // Equal messages come once for each of a subscription's filters, and the filters change between them.
    arrange(r, setup) {
      setup.lookalikes = r.pick('wholly', 'two values');
      setup.habits.copyPerFilter = true;
      setup.resubscribeMs = undefined;
    },
    opening: (r) => [
      { do: 'subscribe', filters: ['in/+'] },
      { waitMs: 100, do: 'incoming', qos: r.pick(1, 2) },
      { waitMs: 0, do: 'close' },
      { waitMs: 100, do: 'subscribe', filters: ['in/+', 'in/a', 'in/b'], reader: reader(r) },
    ],
    vary: {
      incoming: (r) => ({ topic: r.pick('in/a', 'in/a', 'in/b'), count: r.maybe(0.2, 2) }),
      unsubscribe: (r) => ({ which: undefined, filter: r.pick('in/a', 'in/+') }),
    },
    weights: { incoming: 30, cut: 5, unsubscribe: 15, rollBack: 3, throttle: 2 },
  },
  {
    // Links go silent with messages under way, and the client is quick to look for another.
    arrange(r, setup) {
      setup.twoBrokers = r.maybe(0.5, true);
      setup.client.reconnect.suspectAfterMs = r.pick(10, 40, 300);
    },
    weights: { publish: 15, incoming: 10, silence: 8, stall: 2, freeze: 3, slowConnects: 3 },
  },
  {
    // Handlers fail often, while their links and their readers come and go.
    arrange(r, setup) {
      setup.client.inbox.maxMessages = r.maybe(0.7, 2, 8);
    },
    opening(r) {
      const failing = { style: r.pick('forEach', 'batches', 'listen', 'loop'), failShare: r.pick(0.2, 0.5) };
      return [1, 2].map(() => ({ ...subscription(r), filters: ['in/#'], reader: { ...reader(r), ...failing } }));
    },
    weights: { incoming: 35, read: 6, cut: 5, close: 2 },
  },
  {
    // QoS 2 messages are under way as the client moves between two brokers, each of which keeps its session.
    arrange(r, setup) {
      Object.assign(setup, { twoBrokers: true, latencyMs: r.pick(3, 20) });
      setup.habits.forwardsAtPubrel = true;
    },
    vary: { publish: () => ({ qos: 2 }), refuse: () => ({ host: undefined, how: 'port', ms: 100, spares: undefined }) },
    weights: { publish: 25, refuse: 20, cut: 8, reconnect: 3 },
  },
  {
    // A slow reader gets each message at QoS 0 by one filter, and at QoS 1 by another that a second subscription has raised.
    arrange(r, setup) {
      setup.habits.copyPerFilter = true;
    },
    opening: (r) => [
      { do: 'subscribe', filters: ['in/#', 'in/a'], qos: 0, reader: { ...reader(r), workMs: 40 } },
      { ...subscription(r), filters: ['in/a'] },
    ],
    weights: { incoming: 20 },
  },
  {
    // A dashboard shows retained values, which change while it is away.
    arrange(r, setup) {
      setup.lookalikes = r.maybe(0.6, 'two values');
    },
    vary: { incoming: (r) => ({ retain: r.maybe(0.7, true), count: r.maybe(0.2, 2) }) },
    weights: { incoming: 30, cut: 8, refuse: 4, subscribe: 4 },
  },
];

/** The client asks for MQTT 3.1.1, or falls back to it on some brokers. Few of its calls then need MQTT 5. */
function makeOld(r, { setup, steps }) {
  if (r.chance(0.4)) setup.client.protocolVersion = 4;
  else setup.oldBrokers = r.pick('a', 'ab');
  setup.retainAsPublished = undefined;
  // A birth message that is never answered would end every link.
  setup.habits.atQos2 = r.maybe(0.2, 'puback', 'puback', setup.client.birth?.qos === 2 ? 'puback' : 'silence');
  // The client would ping for minutes, as often as this option says.
  if (setup.habits.atQos2 === 'silence') setup.client.reconnect.suspectAfterMs = undefined;
  for (const step of steps) if (r.chance(0.9)) step.tagged = undefined;
  // A message that is held for its properties would wait for ever, since no broker here learns MQTT 5.
  if (!setup.oldBrokers || !(setup.store || setup.twoBrokers || setup.client.queue.maxRefusedPerHour !== undefined))
    return;
  for (const step of steps) if (step.do !== 'subscribe') step.tagged = undefined;
}

/** What befalls a backlog, each with its weight. */
const TROUBLES = {
  enqueue: [12, message],
  publish: [3, message],
  flush: [1, () => ({})],
  rateLimit: [
    3,
    (r) => ({
      host: host(r),
      reasonCode: r.pick(0x89, 0x96, 0x97, 0x97),
      allows: r.maybe(0.7, 1, 2, 5),
      ms: r.pick(100, 2500, 20_000, 60_000),
      hangsUp: r.maybe(0.25, true),
    }),
  ],
  overQuota: [1, (r) => ({ host: host(r), ms: r.pick(100, 2500, 20_000, 60_000) })],
  expireToken: [1, () => ({})],
  setClock: [1, (r) => ({ to: r.pick('right', '1970', '1970', 'years ahead', 'an hour behind') })],
  fillDisk: [0.7, (r) => ({ room: r.pick(0, 2, 5, 1000) })],
  limits: HAPPENINGS.limits,
  cut: [1.5, HAPPENINGS.cut[1]],
  refuse: HAPPENINGS.refuse,
  crash: HAPPENINGS.crash,
  close: CALLS.close,
};

/** A gateway: its steps are mostly messages with no caller, some urgent or replaceable, and brokers refuse many. */
function makeGateway(r, { setup, steps }) {
  Object.assign(setup, {
    store: r.maybe(0.65, true),
    residentMessages: r.maybe(0.6, 1, 2, 6),
    hasTokens: r.maybe(0.3, true),
  });
  // With 0, the client would rightly dial a broker that keeps hanging up as fast as it can.
  setup.client.reconnect.stableAfterMs ||= undefined;
  setup.client.birth = r.maybe(0.3, ...[0, 1, 2].map((qos) => ({ topic: 'status', payload: `${BIRTH}.`, qos })));
  Object.assign(setup.client.queue, {
    maxRefusedPerHour: r.maybe(0.8, 0, 0, 1, 3),
    maxPerSecond: r.maybe(0.2, 1, 3, 20),
    maxInflight: r.maybe(0.2, 1, 2),
  });
  const kinds = Object.entries(TROUBLES).map(([name, [weight, make]]) => ({
    name,
    make,
    weight: weight * r.pick(0.1, 1, 2),
  }));
  const [urgent, replace, refused] = [r.pick(0, 0.2, 0.5), r.pick(0, 0.3, 0.8), r.pick(0, 0.2, 0.5)];
  for (const [index, { waitMs }] of steps.entries()) {
    if (r.chance(0.3)) continue;
    const { name, make } = oneOf(r, kinds);
    const step = (steps[index] = { waitMs, do: name, ...make(r) });
    if (make !== message) continue;
    step.topic = r.maybe(refused, 'denied', 'denied', 'quota') ?? step.topic;
    Object.assign(step, { urgent: r.maybe(urgent, true), replace: r.maybe(replace, true) });
  }
}

/** Puts a few steps among those of a story, behind its opening. */
function sprinkle(r, steps, most, make) {
  for (let left = r.between(1, most); left > 0; left--)
    steps.splice(r.between(2, steps.length), 0, { waitMs: r.maybe(0.8, 0, 1, 5, 30, 100, 600), ...make() });
}

/** Subscriptions retire, some with a backlog at the broker. */
function addDrains(r, { setup, steps }) {
  const drain = () => ({ do: 'drain', which: r.between(0, 5), abortMs: r.maybe(0.35, -1, 0, 5, 100, 300, 2000) });
  sprinkle(r, steps, 3, () => ({ ...drain(), on: r.maybe(0.06, ...EVENTS) }));
  if (r.chance(0.5)) return;
  setup.client.receiveMaximum ??= r.maybe(0.7, 1, 2, 5);
  const [filter, topic] = r.pick(['$share/g/jobs', 'jobs'], ['jobs', 'jobs'], ['in/b', 'in/b']);
  const trouble = r.pick('silence', 'silence', 'cut', 'incoming');
  steps.splice(
    r.between(2, steps.length),
    0,
    { ...subscription(r), filters: [filter], reader: { ...reader(r), workMs: r.pick(5, 40) } },
    { waitMs: 100, do: 'incoming', topic, qos: r.pick(1, 2), count: r.pick(4, 20) },
    { waitMs: r.maybe(0.5, 1, 30), ...drain(), which: -1 },
    { waitMs: r.pick(5, 30, 100), do: trouble, ...HAPPENINGS[trouble][1](r) },
  );
}

/** The first broker goes bad for a while, and the client is to return to it. */
function addFailback(r, { setup, steps }) {
  setup.twoBrokers = true;
  setup.client.reconnect.failbackAfterMs = r.pick(0, 20, 300, 3000);
  sprinkle(r, steps, 3, () => ({ do: 'refuse', ...HAPPENINGS.refuse[1](r), host: 'a', spares: undefined }));
}

/** Messages must find a subscriber, and at times there is none. */
function requireSubscribers(r, { setup, steps }) {
  setup.client.queue.requireSubscriber = r.maybe(0.6, true);
  for (const step of steps) if (['publish', 'request'].includes(step.do)) step.requireSubscriber = r.maybe(0.5, true);
  sprinkle(r, steps, 2, () => ({ do: 'desert', host: host(r), ms: r.pick(100, 2500, 20_000) }));
}

/** The program passes messages on for others, as a bridge does. */
function forwardMessages(r, { steps }) {
  for (const step of steps) if (['publish', 'enqueue'].includes(step.do)) step.forwarded = r.maybe(0.7, true);
}

/** Taps come and go, on the filters of subscriptions and on others. Some are the first thing that a new process does. */
function addTaps(r, { steps }) {
  const subscribed = steps.flatMap(({ filters = [] }) => filters).filter((filter) => !filter.startsWith('$'));
  const tap = () => ({
    do: 'tap',
    filter: r.maybe(0.6, ...subscribed) ?? r.pick(...USUAL_FILTERS, '+/a'),
    retained: r.maybe(0.66, 'first', 'only'),
    qos: r.maybe(0.3, 1),
    quietMs: r.maybe(0.5, 5),
    abortMs: r.maybe(0.3, 0, 5, 100, 2000),
  });
  sprinkle(r, steps, 3, () => ({ ...tap(), on: r.maybe(0.06, ...EVENTS) }));
  sprinkle(r, steps, 2, () => ({ do: 'closeTap', which: r.between(0, 3) }));
  const restart = steps.findIndex((step) => ['close', 'crash'].includes(step.do));
  if (restart >= 0) steps.splice(restart + 1, 0, { waitMs: r.pick(1, 30, 100), ...tap() });
}

/** What a service uses in production. It has its own random numbers, and so leaves the rest of a story as it is. */
function addOperations(seed, story) {
  const r = new Random(seed, 9);
  for (const { reader } of story.steps) if (reader) reader.hopelessShare = r.maybe(0.25, 0.2, 0.7);
  if (r.chance(0.3)) addDrains(r, story);
  if (r.chance(0.2)) addFailback(r, story);
  if (r.chance(0.15)) requireSubscribers(r, story);
  if (r.chance(0.2)) addTaps(r, story);
  if (r.chance(0.2)) forwardMessages(r, story);
}

function oneOf(r, kinds) {
  let left = r.fraction() * kinds.reduce((sum, { weight }) => sum + weight, 0);
  return kinds.find(({ weight }) => (left -= weight) < 0) ?? kinds[0];
}

export function storyOf(seed) {
  const kind = new Random(seed, 8);
  if (kind.chance(0.04)) return { seed, ...poorLinksStory(kind) };
  const r = new Random(seed);
  const setup = setupOf(r);
  const theme = r.maybe(0.45, ...THEMES);
  theme?.arrange(r, setup);
  // Each story leaves some kinds of step out and favours others, which reaches further than one even mix.
  const kinds = Object.entries({ ...CALLS, ...HAPPENINGS }).map(([name, [weight, make]]) => ({
    name,
    make,
    weight: theme?.weights[name] ?? weight * r.pick(0, 1, 1, 3) + 0.001,
  }));
  const steps = Array.from({ length: r.between(5, 50) }, () => {
    const { name, make } = oneOf(r, kinds);
    // With no wait, a step is in the same tick as the one before. With `on`, it is taken inside that event's listener.
    const waitMs = r.maybe(0.75, 0, 1, 1, 2, 5, 10, 30, 100, 600, 4000);
    const on = name in CALLS ? r.maybe(0.06, ...EVENTS) : undefined;
    return { waitMs, do: name, on, ...make(r), ...theme?.vary?.[name]?.(r) };
  });
  if (theme) steps.splice(0, 2, ...(theme.opening?.(r) ?? [subscription(r), subscription(r)]));
  const gateway = new Random(seed, 6);
  if (!theme && gateway.chance(0.5)) makeGateway(gateway, { setup, steps });
  addOperations(seed, { setup, steps });
  if (r.chance(0.25)) makeOld(r, { setup, steps });
  return { seed, setup, steps };
}
