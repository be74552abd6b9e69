import { beforeAll, expect, test } from '@jest/globals';
import { ROOT, run, SLOW_MS } from '../package/tools.js';

/** Prints how many restrictions each case breaks, under the project's own rules. Those need no types, which take long. */
const LINT = `
  import { ESLint } from 'eslint';
  import ts from 'typescript-eslint';
  const eslint = new ESLint({ overrideConfig: ts.configs.disableTypeChecked, ruleFilter: ({ ruleId }) => /restricted/.test(ruleId) });
  for (const [file, code] of JSON.parse(process.argv[1])) {
    const [{ messages }] = await eslint.lintText(code, { filePath: 'src/patterns/' + file });
    if (messages.some(({ ruleId }) => !ruleId)) throw new Error(messages[0].message);
    console.log(messages.length);
  }`;

const ALLOWED = [
  ['a.ts', "import { connect } from '../core.js';"],
  ['topics/a.ts', "import { connect } from '../../core.js';"],
  ['topics/a.ts', "import { invalid } from '../checks.js';"],
  ['topics/a.ts', "import type { StandardSchemaV1 } from '@standard-schema/spec';"],
];
const FORBIDDEN = [
  ['a.ts', "import { PARTS } from '../client/client.js';"],
  ['topics/deep/a.ts', "import { PARTS } from '../../../client/client.js';"],
  ...[
    "import { PARTS } from '../../client/client.js';",
    "import { PARTS } from './../../client/client.js';",
    "import { PARTS } from '../state/../../client/client.js';",
    "import { PARTS } from '../../patterns/../client/client.js';",
    "import { PARTS } from '../../core.js/../client/client.js';",
    "import { PARTS } from '../../../src/client/client.js';",
    "import { PARTS } from '..//../client/client.js';",
    "import { Buffer } from '../../browser/buffer.js';",
    "import { connect } from '../../index.js';",
    "import { connect } from 'holdfast-mqtt';",
    "import type { Bytes } from '../../client/message.js';",
    "import '../../client/disposal.js';",
    "export * from './../../wire/topics.js';",
    "await import('../../client/' + 'client.js');",
    "type Bytes = import('../../client/message.js').Bytes;",
    "import { z } from 'zod';",
    "import { z } from '../../../node_modules/zod/index.js';",
    "import { join } from 'node:path';",
    "import '@standard-schema/spec';",
  ].map((code) => ['topics/a.ts', code]),
];

let refused;
beforeAll(async () => {
  const cases = [...ALLOWED, ...FORBIDDEN];
  const counts = (await run(ROOT, process.execPath, '--input-type=module', '-e', LINT, JSON.stringify(cases))).split(
    '\n',
  );
  refused = cases.filter((_, index) => Number(counts[index]) > 0);
}, SLOW_MS);

test('the lint lets a pattern import the public API, and nothing past it, however the path is spelt', () => {
  expect(refused).toEqual(FORBIDDEN);
});
