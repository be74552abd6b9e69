// Brings the JavaScript in dist/ up to date. The full build also writes the types, which takes seconds.
import { bundleAll } from '../scripts/build/bundles.js';
import { replaceFiles } from '../scripts/build/output.js';

const { files, failed } = await bundleAll();
replaceFiles(files);
if (failed) process.exitCode = 1;
