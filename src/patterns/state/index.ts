export { retained, snapshot } from './snapshot.js';
export type { RetainedOptions, StateOptions } from './options.js';
export { watch, type View } from './watch.js';
