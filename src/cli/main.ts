#!/usr/bin/env node
import { run } from './program.js';

// With stderr gone there is nowhere to complain, and the work can go on.
process.stderr.on('error', () => undefined);

const status = await run(process.argv.slice(2));

// Open input, or output that nobody reads, would keep the process alive after Ctrl-C.
const exit = (): never => process.exit(status);
process.stderr.write('', exit);
setTimeout(exit, 1000);
