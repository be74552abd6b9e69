/** The simulation replaces the globals of its process, so it runs in one of its own. */
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, test } from '@jest/globals';

const SCRIPT = fileURLToPath(new URL('../../scripts/simulate.js', import.meta.url));
const TIMEOUT_MS = 120_000;

function simulate(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [SCRIPT, ...args], (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

test(
  '400 random stories of calls and faults break no rule, and reach the hard cases',
  async () => {
    const { code, stdout, stderr } = await simulate('400');

    expect(stderr).toBe('');
    expect(code).toBe(0);
    const hardCases = ['crashes', 'messages resent', 'came again', 'poison', 'expired', 'queue-full', 'inbox-full'];
    hardCases.push('kept for a late subscription', 'never resent', 'rollbacks', 'refused for now', 'broker dropped');
    hardCases.push('moves', 'races', 'came late', 'of MQTT 3.1.1', 'refusals of MQTT 5', 'skipped unread');
    hardCases.push('topics held', 'refused with 0x97', 'closed for a quota', 'renewals', 'births', 'at maxPerSecond');
    hardCases.push('settled by a replacement', 'steps of the clock', 'full disk');
    hardCases.push('retries', 'dead letters', 'keys side by side', 'batches of several', 'listen()', 'handler-failed');
    hardCases.push('under another id', 'forwarded at PUBREL', 'QoS 0 subscriptions ended', 'updates not queued');
    hardCases.push(
      'closed with no reason',
      'dropped in: expired',
      'loops left by a throw',
      'poor links',
      'handlers that block',
    );
    hardCases.push(
      'during a drain',
      'drains cut short',
      'failbacks',
      'no subscriber',
      'retry.if',
      'calls on the client',
      'a tap heard',
      'forwarded messages adapted',
    );
    for (const what of hardCases) expect(stdout).toContain(what);
  },
  TIMEOUT_MS,
);

test(
  'a seed plays out the same each time',
  async () => {
    const [one, again, another] = await Promise.all(['7', '7', '8'].map((seed) => simulate('trace', seed)));

    expect(one.stdout).toContain('CONNACK');
    expect(again.stdout).toBe(one.stdout);
    expect(another.stdout).not.toBe(one.stdout);
  },
  TIMEOUT_MS,
);

test(
  'several jobs play the same seeds as one',
  async () => {
    const [one, three] = await Promise.all([simulate('20', '5'), simulate('20', '5', '--jobs', '3')]);

    expect(one.stdout).toContain('Seeds 5 to 24 ran clean');
    expect(three.stdout.split(' ran clean')[0]).toBe(one.stdout.split(' ran clean')[0]);
  },
  TIMEOUT_MS,
);

test(
  'a client that goes past Receive Maximum is caught, and the story is shrunk to a few steps',
  async () => {
    const { stdout, stderr } = await simulate('sabotage', 'Receive Maximum');

    expect(stderr).toBe('');
    expect(stdout).toMatch(/Seed \d+ breaks the rule "the broker's limits": .*Receive Maximum/);
    expect(stdout.match(/^ {2}\{.*"do":/gm).length).toBeLessThanOrEqual(4);
  },
  TIMEOUT_MS,
);

test.each([
  [['many'], 'the count must be a whole number'],
  [['10', '--jobs', '0'], '--jobs must be a whole number'],
  [['trace', '7', '--keep-going'], '--keep-going does not go with "trace"'],
  [['10', '--job', '2'], "Unknown option '--job'"],
])('%j is refused with the usage', async (args, words) => {
  const { code, stderr } = await simulate(...args);

  expect(code).toBe(2);
  expect(stderr).toContain(words);
  expect(stderr).toContain('Usage:');
});
