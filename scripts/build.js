/** Builds `dist/`. It checks no types: `npm run lint` does. */
import { bundleAll, LIBRARIES } from './build/bundles.js';
import { declarationsOf } from './build/declarations.js';
import { noticesFor } from './build/notices.js';
import { removeAllBut, replaceFiles } from './build/output.js';

const { files, inputs, failed } = await bundleAll();
replaceFiles(files);
if (failed) process.exit(1);

const others = new Map([...declarationsOf(LIBRARIES), ['dist/THIRD-PARTY-NOTICES.txt', noticesFor(inputs)]]);
replaceFiles(others);
removeAllBut('dist', [...files.keys(), ...others.keys()]);
