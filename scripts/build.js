/** Builds `dist/`. It checks no types: `npm run lint` does. */
import { readFileSync } from 'node:fs';
import { bundleAll, LIBRARIES } from './build/bundles.js';
import { declarationsOf } from './build/declarations.js';
import { withNotices } from './build/notices.js';
import { removeAllBut, replaceFiles } from './build/output.js';
import { shrink } from './build/shrink.js';

const BROWSER_CLIENT = 'dist/browser/index.js';

const bundles = await bundleAll();
// Node's files need no more work, so a fault in a later step does not hold them up.
replaceFiles(withNotices(bundles).filter(([path]) => path.startsWith('dist/node/')));

const declarations = new Map(declarationsOf(LIBRARIES));

const client = bundles.find(({ path }) => path === BROWSER_CLIENT);
const contracts = [
  declarations.get('dist/node/index.d.cts'),
  ...['node_modules/eventemitter3/index.d.ts', 'src/session/storage.ts'].map((path) => readFileSync(path, 'utf8')),
];
client.text = await shrink(client.text, contracts);

const files = new Map([...withNotices(bundles), ...declarations]);
replaceFiles(files);
removeAllBut('dist', [...files.keys()]);
