/** `holdfast-mqtt/store` for browsers: the same names, and nothing of Node. */
import { invalidArgument } from '../base/error.js';

export { indexedDbStore } from './indexed-db-store.js';
export { levelStore } from './level-store.js';

export function diskStore(): never {
  throw invalidArgument('diskStore needs the file system of Node; in a browser, use indexedDbStore(name)');
}

export function inspectStore(): Promise<never> {
  return Promise.reject(invalidArgument('inspectStore needs the file system of Node, and does not work in a browser'));
}
