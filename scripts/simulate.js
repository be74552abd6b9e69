import { parseArgs } from 'node:util';
import { exploreInJobs } from '../test/simulation/jobs.js';
import { loadSimulation } from '../test/simulation/load.js';
import { SABOTAGES } from '../test/simulation/sabotages.js';

const USAGE = `Usage: npm run simulate -- <count> [first seed]   run that many seeds, by default from seed 1
                           [--jobs N]             in N threads
                           [--keep-going]         list every seed that breaks a rule, and shrink none
       npm run simulate -- trace <seed>           print all that happens in one seed
       npm run simulate -- sabotage [word]        break copies of the client, and see how soon that is caught`;
const SEEDS_TO_CATCH_SABOTAGE = 20_000;
const PROGRESS_EVERY = 10_000;
const MOST_JOBS = 256;

const { values, positionals } = readArguments();
const [first = '1000', second, ...extra] = positionals;
const jobs = wholeNumber(values.jobs ?? '1', '--jobs', MOST_JOBS);
if (extra.length > 0) refuse(`"${extra[0]}" is one argument too many`);
const [option] = Object.keys(values);
if (option && ['sabotage', 'trace'].includes(first)) refuse(`--${option} does not go with "${first}"`);
if (first === 'sabotage') await sabotage(second ?? '');
else if (first === 'trace') await trace(wholeNumber(second, 'the seed'));
else await simulate(wholeNumber(first, 'the count'), wholeNumber(second ?? '1', 'the first seed'));

async function simulate(count, firstSeed) {
  const startedAt = performance.now();
  const took = () => `${((performance.now() - startedAt) / 1000).toFixed(1)} s`;
  let done = 0;
  let failed = 0;
  const onSeed = (failure) => {
    if (failure) failed++;
    if (failure)
      console.log(`Seed ${failure.seed} breaks the rule "${failure.rule}": ${failure.detail.split('\n')[0]}`);
    if (++done % PROGRESS_EVERY === 0 && done < count) console.log(`${done} seeds in ${took()}`);
  };
  const { failure, tally } = await exploreInJobs(firstSeed, count, jobs, onSeed, values['keep-going']);
  if (failed > 0) return fail(`${failed} of ${count} seeds broke a rule, in ${took()}.`);
  if (failure) return fail(await (await loadSimulation()).explain(failure));
  for (const what of Object.keys(tally).sort()) console.log(`${String(tally[what]).padStart(10)}  ${what}`);
  const processorSeconds = (process.cpuUsage().user + process.cpuUsage().system) / 1e6;
  const seeds = `Seeds ${firstSeed} to ${firstSeed + count - 1}`;
  console.log(`${seeds} ran clean in ${took()}, with ${processorSeconds.toFixed(1)} s of processor time.`);
}

async function trace(seed) {
  const { traceOf } = await loadSimulation();
  console.log((await traceOf(seed)).join('\n'));
}

async function sabotage(word) {
  const chosen = SABOTAGES.filter(({ name }) => name.includes(word));
  if (chosen.length === 0) refuse(`no sabotage has "${word}" in its name`);
  for (const one of chosen) {
    const simulation = await loadSimulation(one).catch((error) => fail(error.errors?.[0].text ?? error));
    if (!simulation) continue;
    const { explore, explain } = simulation;
    const { failure } = await explore(1, SEEDS_TO_CATCH_SABOTAGE);
    if (!failure) fail(`${one.name}: NOT caught in ${SEEDS_TO_CATCH_SABOTAGE} seeds`);
    else console.log(`${one.name}: caught by seed ${failure.seed} (${failure.rule}: ${failure.detail})`);
    if (failure && chosen.length === 1) console.log(`\n${await explain(failure)}`);
  }
}

function readArguments() {
  try {
    return parseArgs({
      options: { jobs: { type: 'string' }, 'keep-going': { type: 'boolean' } },
      allowPositionals: true,
    });
  } catch (error) {
    return refuse(error.message);
  }
}

function wholeNumber(text, name, most = 999_999_999) {
  if (!/^[1-9]\d*$/.test(text) || Number(text) > most) refuse(`${name} must be a whole number from 1 to ${most}`);
  return Number(text);
}

function fail(report) {
  console.error(report);
  process.exitCode = 1;
}

function refuse(problem) {
  console.error(`${problem}\n${USAGE}`);
  process.exit(2);
}
