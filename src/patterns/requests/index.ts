export { ask } from './ask.js';
export type { AskOptions } from './ask-options.js';
export { requestMany, type RequestManyOptions } from './request-many.js';
export { respond } from './respond.js';
