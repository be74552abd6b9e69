/** One run: `node worker.js '{"client", "target", "job"}'` prints its figure. */
import { growth } from './growth.js';
import { measures } from './measures.js';

const { client, target, job } = JSON.parse(process.argv[2]);
const figure = await { ...measures, ...growth }[job.measure](() => import(`./clients/${client}.js`), target, job);
process.stdout.write(String(figure), () => process.exit());
