/** For independent tests that mostly wait. Jest runs no `afterEach` for concurrent tests, so these clean up themselves. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { afterAll, test } from '@jest/globals';

type Cleanups = (() => unknown)[];

const current = new AsyncLocalStorage<Cleanups>();

/** Where an `afterTest` must put its cleanup, if it is called from such a test. */
export function ownCleanups(): Cleanups | undefined {
  return current.getStore();
}

/** Like `test`, but at the same time as the others of its `describe` that are declared this way. */
export function testSideBySide(name: string, body: () => Promise<unknown>, timeoutMs?: number): void {
  const cleanups: Cleanups = [];
  const cleanUp = async (): Promise<void> => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  };
  test.concurrent(name, async () => void (await current.run(cleanups, body).finally(cleanUp)), timeoutMs);
  // A test that hangs never comes to its `finally`.
  afterAll(cleanUp);
}
