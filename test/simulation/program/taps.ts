/** The program's taps, which listen to a filter and claim none of its messages. */
import { tap } from '../../../src/index.js';
import { matches } from '../world/broker-session.js';

export function openTap(program, { filter = 'in/a', retained = 'never', qos = 0, quietMs, abortMs }) {
  if (program.state !== 'open') return;
  const { world, taps, inbound } = program;
  const name = `t${program.number}.${taps.length + 1}`;
  const stop = new AbortController();
  const one = {
    name,
    filter,
    qos,
    asked: [filter],
    causes: new Set(),
    madeAt: world.loop.now,
    isOver: false,
    close() {
      if (one.isOver) return;
      world.trace?.(`${name} is closed`);
      over();
      if (one.handle) one.handle.close();
      else stop.abort('enough');
    },
  };
  const over = () => {
    one.isOver = true;
    inbound.claims.tapChanges++;
  };
  const linksBefore = world.links.filter(({ isAbandoned }) => isAbandoned).length;
  const hasLostLink = () => world.links.length > linksBefore && retained !== 'never';
  const hear = ({ topic, retain }) => {
    const fail = (what) => world.fail('taps', `${name} heard ${topic}, ${what}`);
    world.count('messages that a tap heard');
    if (one.isOver) fail('after its end');
    if (!matches(filter, topic)) fail('which it does not match');
    if (retained === (retain ? 'never' : 'only')) fail(`against retained: '${retained}'`);
  };

  taps.push(one);
  inbound.claims.tapChanges++;
  world.presentReferee?.checkSupport(one);
  world.count(`taps with retained: ${retained}`);
  if (abortMs !== undefined) program.after(abortMs, one.close);
  program.track(tap(program.client, filter, hear, { retained, qos, quietMs, signal: stop.signal }), {
    name: `tap() ${name}`,
    signal: stop.signal,
    excuses({ code }) {
      if (code === 'connection-lost') return hasLostLink();
      if (code === 'timeout') return retained !== 'never' && inbound.arrivals.some((arrival) => arrival.qos > 0);
      return one.causes.has(code);
    },
    resolved(handle) {
      one.handle = handle;
      void handle.ended.then(over);
    },
    rejected: over,
  });
}
