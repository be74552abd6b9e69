/** A user's own tests, under the real runners. `user/cases.cjs` has them. */
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, jest, test } from '@jest/globals';
import { ROOT, run, SLOW_MS, writeFiles } from '../package/tools.js';
import { projectWith, recipe } from './projects.js';

jest.setTimeout(SLOW_MS);

const CASES = 6;
const JEST_RECIPE = recipe('docs/guide/test.md', "require('holdfast-mqtt')");

let project;
afterEach(() => rmSync(project, { recursive: true }));

/** Resolves with how many tests of each file have passed. It rejects if one fails, or the runner does not end. */
async function passedUnder(tools, files, runner, ...args) {
  project = await projectWith(tools);
  cpSync(join(ROOT, 'test/hosts/user'), project, { recursive: true });
  writeFiles(project, files);
  const program = join(project, 'node_modules/.bin', runner);
  const report = await run(project, program, ...args, '--maxWorkers=1', '--testTimeout=60000').catch((error) => {
    throw new Error(error.message.replaceAll('\\n', '\n').slice(0, 10_000));
  });
  return Object.fromEntries(
    JSON.parse(report).testResults.map(({ name, assertionResults }) => [
      name.slice(project.length + 1),
      assertionResults.filter(({ status }) => status === 'passed').length,
    ]),
  );
}

test.each(['29.7.0', '30.5.2'])('Jest %s runs them and the recipe, in Node and in jsdom', async (version) => {
  const tools = { jest: version, 'jest-environment-jsdom': version };
  const files = {
    'recipe.test.cjs': JEST_RECIPE,
    'recipe-in-jsdom.test.cjs': `/** @jest-environment jsdom */\n${JEST_RECIPE}`,
  };
  expect(await passedUnder(tools, files, 'jest', '--json', '--testRegex=test.cjs$')).toEqual({
    'node.test.cjs': CASES,
    'jsdom.test.cjs': CASES,
    'recipe.test.cjs': 1,
    'recipe-in-jsdom.test.cjs': 1,
  });
});

test('Vitest runs them and the recipe, in Node and in jsdom, and the React component under StrictMode', async () => {
  const tools = { vitest: '4.1.12', jsdom: '26.1.0', react: '19.3.1', 'react-dom': '19.3.1' };
  const files = {
    'temperature.jsx': recipe('docs/guide/browsers.md', "from 'react'"),
    'recipe.spec.mjs': recipe('docs/guide/test.md', "from 'vitest'") + JEST_RECIPE.replace(/.*require\(.*/g, ''),
  };
  expect(await passedUnder(tools, files, 'vitest', 'run', '.spec.', '--reporter=json')).toEqual({
    'node.spec.mjs': 2 * CASES,
    'jsdom.spec.mjs': 2 * CASES,
    'recipe.spec.mjs': 1,
    'react.spec.mjs': 2,
  });
});
