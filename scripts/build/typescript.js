import { createRequire } from 'node:module';

// An import would first have Node scan the whole compiler for its exports.
export const ts = createRequire(import.meta.url)('typescript');
