/** The steps of a story that the program takes. */
import { checkDrained } from '../oracle/drain.js';
import { Source, startListening, startReader } from './readers.js';
import { send } from './sending.js';
import { openTap } from './taps.js';

export const CALLS = {
  publish: (program, step) => sendMany(program, 'publish', step),
  enqueue: (program, step) => sendMany(program, 'enqueue', step),
  request: (program, step) => sendMany(program, 'request', { ...step, topic: 'service' }),

  flush(program, { abortMs }) {
    const { outbound } = program.world;
    const signal = program.signal(abortMs);
    const earlier = outbound.all();
    const resolved = () => program.afterTurn.push(() => outbound.checkFlushed(earlier));
    program.track(program.client.flush({ signal }), { name: 'flush()', signal, resolved });
  },

  ready(program, { abortMs }) {
    const signal = program.signal(abortMs);
    program.track(program.client.ready({ signal }), { name: 'ready()', signal });
  },

  subscribe(program, step) {
    const { filters = ['in/a'], qos = 1, ack, retainHandling, tagged, abortMs, reader } = step;
    const { world, subscriptions, client } = program;
    const name = `s${program.number}.${subscriptions.length + 1}`;
    const listens = reader?.style === 'listen';
    const signal = program.signal(abortMs ?? (listens ? reader.abortMs : undefined));
    const source = Object.assign(new Source(name), {
      step,
      state: 'pending',
      madeTurn: world.loop.turn,
      asked: filters,
      filters: new Set(filters),
      unsent: new Set(filters),
      /** Those that no SUBACK has granted since, and those for which its own SUBSCRIBE may still be refused. */
      ungranted: new Set(filters),
      unconfirmed: new Set(filters),
      /** Those that it may have left to another subscription, as it drains. */
      ceded: new Set(),
      qos,
      ack: ack ?? world.settings.ack,
      retainHandling,
      isReadAtOnce: reader !== undefined,
      messagesBefore: world.outbound.count,
    });
    const { claims } = program.inbound;
    const { retainAsPublished } = world.setup;
    source.needsMqtt5 = Boolean(tagged || retainAsPublished);
    const isImpossible = source.needsMqtt5 && program.options.protocolVersion === 4;
    if (isImpossible) source.causes.add('unsupported');
    const isMade = program.state === 'open' && !signal?.aborted && !isImpossible;
    world.presentReferee?.checkSupport(source);
    if (isMade) {
      subscriptions.push(source);
      claims.subscribing(source);
    }
    const userProperties = tagged ? { tag: name } : undefined;
    const options = { qos, ack, retainHandling, retainAsPublished, userProperties, signal };
    const call = {
      name: `subscribe() ${name}`,
      signal,
      excuses: (error) => source.hadCauseToFail(error),
      rejected() {
        source.state = 'ended';
        if (isMade) claims.failed(source);
        if (isMade && signal?.aborted) claims.changes++;
      },
      resolved(handle) {
        source.handle = handle;
        if (source.ungranted.size === 0 && source.grantedInTurn === world.loop.turn) source.unconfirmed.clear();
        if ([...source.ungranted].some((filter) => source.filters.has(filter))) program.inbound.resolvedEarly(source);
        claims.subscribed(source);
        if (source.state === 'pending') source.state = 'live';
        if (!listens && (reader || world.isHealed)) startReader(program, source, world.isHealed ? {} : reader);
      },
    };
    const leave = () => {
      if (source.handle) unsubscribing(program, source);
      else if (isMade) for (const filter of filters) givingUp(program, filter);
    };
    if (listens) startListening(program, source, filters, options, call, leave);
    else program.track(client.subscribe(filters, options), call);
  },

  unsubscribe(program, { which, filter = 'in/a' }) {
    const one = which === undefined ? undefined : choose(program, which);
    if (which !== undefined && !one) return;
    unsubscribing(program, one, filter);
    if (!one && program.state === 'open') program.unsubscribed.add(filter);
    program.track(one ? one.handle.unsubscribe() : program.client.unsubscribe(filter), {
      name: `unsubscribe() ${one?.name ?? filter}`,
      excuses: ({ code }) => code === 'poison' && program.world.outbound.strikes.condemn('unsubscribe'),
    });
  },

  drain(program, { which = 0, abortMs }) {
    const { world, inbound } = program;
    const source = choose(program, which);
    // The program has no handle on the subscription of a `listen()`.
    if (!source || source.step.reader?.style === 'listen') return;
    const signal = program.signal(abortMs);
    if (signal) source.drainSignals.push(signal);
    const isDraining = () => source.isDraining && source.state === 'live' && program.state === 'open';
    const handBack = () => isDraining() && inbound.claims.handedBack(source);
    const cutShort = () => {
      if (source.isDraining && !source.isHandedBack && program.state === 'open') program.cutShort(source);
      handBack();
    };
    if (signal?.aborted) cutShort();
    else if (program.state === 'open' && !source.isDraining) inbound.claims.draining(source);
    source.pendingDrains++;
    program.track(source.handle.drain({ signal }), {
      name: `drain() ${source.name}`,
      // Calls on one subscription share their outcome.
      get signal() {
        return source.drainSignals.find(({ aborted }) => aborted);
      },
      excuses: ({ code }) => code === 'poison' && world.outbound.strikes.condemn('unsubscribe'),
      resolved() {
        source.pendingDrains--;
        if (isDraining()) checkDrained(program, source);
        handBack();
      },
      rejected() {
        source.pendingDrains--;
        if (abortMs !== -1) cutShort();
      },
    });
  },

  tap: openTap,

  closeTap({ taps }, { which = 0 }) {
    taps.at(which % taps.length)?.close();
  },

  read(program, { which, reader = {} }) {
    const source = which === undefined ? program.rest : choose(program, which);
    if (source) startReader(program, source, reader);
  },

  ack({ owedAcks }, { which = 0 }) {
    if (owedAcks.length > 0) owedAcks.splice(which % owedAcks.length, 1)[0]();
  },

  reconnect({ client, connections }) {
    if (connections.present) connections.present.wasToldToLeave = true;
    client.reconnect();
  },

  close(program, { timeoutMs = 0, endSession, downMs }) {
    if (program.state === 'open') {
      program.state = 'closing';
      program.closing = { deadline: program.world.loop.now + timeoutMs, endSession, downMs };
    }
    program.track(program.client.close({ timeoutMs, endSession }), { name: 'close()' });
  },
};

/** Tells the oracle that the program ends `one` subscription, or else `filter` for all. */
function unsubscribing(program, one, filter) {
  if (program.state !== 'open') return;
  const filters = one ? [...one.filters] : [filter];
  for (const source of one ? [one] : program.subscriptions) {
    if (one) source.filters.clear();
    else if (!source.filters.delete(filter)) continue;
    if ([...source.filters].some((left) => !source.ceded.has(left))) continue;
    source.state = 'ended';
    filters.push(...source.filters);
    source.filters.clear();
  }
  program.inbound.claims.unsubscribing(filters);
}

/** A `listen()` that was never made ends a filter that nobody else has. A drain may have left it to that `listen()`, or not yet. */
function givingUp(program, filter) {
  const holders = program.subscriptions.filter(({ state, filters }) => state !== 'ended' && filters.has(filter));
  if (holders.length === 0) unsubscribing(program, undefined, filter);
  else if (holders.every(({ ceded }) => ceded.has(filter))) program.inbound.claims.unsubscribing([filter]);
}

function sendMany(program, kind, step) {
  const signal = program.signal(step.abortMs);
  const call = (topic, payload, options) => program.client[kind](topic, payload, options);
  for (let made = 0; made < (step.count ?? 1); made++) void send(program, kind, { ...step, signal }, call);
}

function choose({ subscriptions }, which) {
  const made = subscriptions.filter(({ handle }) => handle);
  return made.at(which % made.length);
}
