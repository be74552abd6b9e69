import { beforeAll, expect, test } from '@jest/globals';
import { ROOT, run, SLOW_MS } from '../package/tools.js';

/** Prints how many restrictions each case breaks, under the project's own rules. Those need no types, which take long. */
const LINT = `
  import path from 'node:path';
  import { ESLint } from 'eslint';
  import ts from 'typescript-eslint';
  const eslint = new ESLint({ overrideConfig: ts.configs.disableTypeChecked, ruleFilter: ({ ruleId }) => /restricted/.test(ruleId) });
  for (const [file, code] of JSON.parse(process.argv[1])) {
    const [{ messages }] = await eslint.lintText(code, { filePath: path.join('src/patterns', file) });
    if (messages.some(({ ruleId }) => !ruleId)) throw new Error(messages[0].message);
    console.log(messages.length);
  }`;

const ALLOWED = [
  ['../mqttjs/a.ts', "import * as holdfast from '../core.js';"],
  ['../mqttjs/a.ts', "import type { Packet } from 'mqtt-packet';"],
  ['../mqttjs/host.ts', "export { EventEmitter } from 'node:events';"],
  ['a.ts', "import { connect } from '../core.js';"],
  ['topics/a.ts', "import { connect } from '../../core.js';"],
  ['topics/a.ts', "import { invalid } from '../checks.js';"],
  ['topics/a.ts', "import type { StandardSchemaV1 } from '@standard-schema/spec';"],
];
const FORBIDDEN = [
  ['../mqttjs/a.ts', "import { PARTS } from './../client/client.js';"],
  ['../mqttjs/a.ts', "import { connect } from '../index.js';"],
  ['../mqttjs/a.ts', "import { EventEmitter } from 'node:events';"],
  ['../mqttjs/host.ts', "import { ignore } from '../base/abort.js';"],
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

test('the lint lets a pattern and the entry for MQTT.js import the public API, and nothing past it, however the path is spelt', () => {
  expect(refused).toEqual(FORBIDDEN);
});
