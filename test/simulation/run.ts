import { setImmediate as realTurn } from 'node:timers/promises';
import { workLeft } from './oracle/progress.js';
import { outstanding, unfinishedBusiness } from './oracle/rest.js';
import { CALLS } from './program/calls.js';
import { HAPPENINGS, heal, mend } from './world/happenings.js';
import { World } from './world/world.js';

/** How long a healed world gets to come to rest, in virtual time. */
const PATIENCE_MS = 3_600_000;
const MEND_AFTER_MS = 5000;
/** Far more than any story needs. */
const MOST_TURNS = 100_000;
const MOST_LINKS = 600;

/** Plays a story: its steps, then calm until all is delivered, then `close()`. `lines` is filled with a trace. */
export async function run(story, lines) {
  const world = new World(story, lines);
  const { loop } = world;
  let isOver = false;

  const takeSteps = (index) => {
    do take(world, story.steps[index++]);
    while (index < story.steps.length && story.steps[index].waitMs === undefined);
    if (index < story.steps.length) loop.after(story.steps[index].waitMs, () => takeSteps(index));
    else loop.after(200, () => waitUntil(world, () => workLeft(world), calmDown));
  };
  const calmDown = () => {
    world.trace?.('all faults end');
    world.isHealed = true;
    heal(world);
    world.program.catchUp();
    const mendsAt = loop.now + MEND_AFTER_MS;
    const obstacle = () => {
      if (loop.now > mendsAt && world.outbound.isAnyHeld) mend(world);
      if (loop.now > mendsAt) for (const broker of world.brokers) broker.hasQuota = true;
      return outstanding(world);
    };
    loop.after(1, () => waitUntil(world, obstacle, () => flush(obstacle)));
  };
  // The queue may still hold what the wire shows no need for, such as a message that a broker has taken before a crash.
  const flush = (obstacle) => {
    CALLS.flush(world.program, {});
    waitUntil(world, obstacle, finish);
  };
  const finish = () => {
    world.outbound.checkLatestValues(world.link.broker);
    world.program.isLast = true;
    CALLS.close(world.program, { timeoutMs: 1000 });
    const stillRunning = () => {
      const unsettled = world.programs.map((program) => program.unsettled(true)).find(Boolean);
      return unsettled && ['progress', unsettled];
    };
    waitUntil(world, stillRunning, () => (isOver = true));
  };

  const onRejection = (reason) => world.fail('no crash', `unhandled rejection: ${reason?.stack ?? reason}`);
  process.on('unhandledRejection', onRejection);
  world.startProgram(0);
  loop.after(story.steps[0]?.waitMs ?? 0, () => takeSteps(0));
  await loop.run(
    () => betweenTurns(world) && !isOver,
    (thrown) => world.fail('no crash', `uncaught: ${thrown?.stack ?? thrown}`),
  );
  await realTurn();
  process.off('unhandledRejection', onRejection);
  return { violation: world.violation, tally: world.tally };
}

function take(world, step) {
  if (!step) return;
  if (step.do in CALLS) return world.program.take(step);
  world.trace?.(`> ${JSON.stringify(step)}`);
  HAPPENINGS[step.do](world, step);
}

function betweenTurns(world) {
  const { program, doom, loop } = world;
  program?.turnEnded();
  if (doom && !doom.upon && doom.afterTurns-- === 0) {
    world.doom = undefined;
    if (program.isRunning) world.crash(doom);
  }
  if (loop.turn > MOST_TURNS || (world.links.length > MOST_LINKS && wastedLinks(world) > MOST_LINKS)) {
    world.fail('no spinning', `${world.links.length} links and ${loop.turn} turns, and ${unfinishedBusiness(world)}`);
  }
  return !world.violation;
}

/** A link that brings a message does not back off, and nor does a trial that the story's own option calls stable. */
function wastedLinks({ links, settings }) {
  const mayBeStable = ({ wasOverQuota }) => wasOverQuota && settings.reconnect.stableAfterMs !== undefined;
  return links.filter((link) => !link.deliveredUntilQuota && !mayBeStable(link)).length;
}

/** `obstacle` gives the rule and the words for what is still in the way, if anything is. */
function waitUntil(world, obstacle, then, waitedMs = 0) {
  const found = obstacle();
  if (!found) return then();
  if (waitedMs > PATIENCE_MS) return world.fail(found[0], `after an hour of calm, ${found[1]}`);
  const delayMs = 50 + (waitedMs >> 2);
  world.loop.after(delayMs, () => waitUntil(world, obstacle, then, waitedMs + delayMs));
}
