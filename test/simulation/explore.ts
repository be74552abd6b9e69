import { run } from './run.js';
import { shrink } from './shrink.js';
import { storyOf } from './story.js';

const MOST_TRACE_LINES = 150;

/** Runs `count` seeds, and stops at the first that breaks a rule unless it `keepsGoing`. `onSeed` gets any failure. */
export async function explore(firstSeed, count, onSeed, keepsGoing) {
  const tally = {};
  const { stackTraceLimit } = Error;
  // The client makes many errors, and their stacks would take a good part of the time.
  Error.stackTraceLimit = 0;
  try {
    for (let seed = firstSeed; seed < firstSeed + count; seed++) {
      const result = await run(storyOf(seed));
      const failure = result.violation && { seed, ...result.violation };
      if (failure && !keepsGoing) return { failure, tally };
      for (const [what, times] of Object.entries(result.tally)) tally[what] = (tally[what] ?? 0) + times;
      onSeed?.(failure);
    }
    return { tally };
  } finally {
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** The seed's story, shrunk, and what happened in it. */
export async function explain({ seed, rule }) {
  const story = await shrink(storyOf(seed), rule);
  const lines = [];
  const { violation } = await run(story, lines);
  const skipped = Math.max(0, lines.length - MOST_TRACE_LINES);
  return [
    `Seed ${seed} breaks the rule "${rule}": ${violation?.detail}`,
    `\nSetup: ${JSON.stringify(story.setup)}`,
    'Steps:',
    ...story.steps.map((step) => `  ${JSON.stringify(step)}`),
    '\nWhat happened, by the millisecond:',
    ...lines.toSpliced(MOST_TRACE_LINES / 2, skipped, ...(skipped > 0 ? [`         (${skipped} more lines)`] : [])),
    `\nTo run it again: npm run simulate -- 1 ${seed}`,
  ].join('\n');
}

/** Everything that happens in a seed's story, a line for each thing. */
export async function traceOf(seed) {
  const lines = [];
  await run(storyOf(seed), lines);
  return lines;
}
