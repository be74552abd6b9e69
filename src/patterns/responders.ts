import type { Message } from '../core.js';

/** Answers `message`. If `read` throws, that is the answer, as when the handler does. */
export type Serve = (message: Message, read: () => unknown) => Promise<void>;

/** The handlers that `respond()` has made. A router leaves the reading to them, so that a caller hears of a bad payload. */
export const responders = new WeakMap<object, Serve>();
