// Brings Node's files in dist/ up to date. The full build also writes the types, which takes seconds.
import { bundleAll } from '../scripts/build/bundles.js';
import { withNotices } from '../scripts/build/notices.js';
import { replaceFiles } from '../scripts/build/output.js';

replaceFiles(withNotices(await bundleAll()).filter(([path]) => path.startsWith('dist/node/')));
