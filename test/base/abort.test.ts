import { getEventListeners } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import { abortable, onAbort, unlessAborted } from '../../src/base/abort.js';

const listeners = (signal) => getEventListeners(signal, 'abort').length;
const abortError = (reason) => new Error(`aborted: ${reason}`);

describe('onAbort', () => {
  test('calls back in order those that still watch, through one listener', () => {
    const controller = new AbortController();
    const calls = [];
    const stops = [0, 1, 2, 3].map((index) => onAbort(controller.signal, () => (calls.push(index), stops[2]())));
    stops[1]();
    expect(listeners(controller.signal)).toBe(1);
    controller.abort();
    expect([calls, listeners(controller.signal)]).toEqual([[0, 3], 0]);
  });

  test('removes the listener with the last watcher, whose second stop harms no later one', () => {
    const controller = new AbortController();
    const stop = onAbort(controller.signal, () => {});
    stop();
    expect(listeners(controller.signal)).toBe(0);
    const later = jest.fn();
    onAbort(controller.signal, later);
    stop();
    controller.abort();
    expect(later).toHaveBeenCalledTimes(1);
  });
});

describe('abortable', () => {
  test('rejects and undoes the work on abort, and starts none after it', async () => {
    const controller = new AbortController();
    const undo = jest.fn();
    const start = jest.fn(() => undo);
    const waiting = abortable(controller.signal, abortError, start);
    controller.abort('why');
    await expect(waiting).rejects.toThrow('aborted: why');
    await expect(abortable(controller.signal, abortError, start)).rejects.toThrow('aborted: why');
    expect([start.mock.calls.length, undo.mock.calls.length]).toEqual([1, 1]);
  });

  test.each([
    ['resolves', ({ resolve }) => resolve('done'), 'done'],
    ['rejects', ({ reject }) => reject(new Error('failed')), 'failed'],
    [
      'throws',
      () => {
        throw new Error('thrown');
      },
      'thrown',
    ],
  ])('lets go of the signal, and undoes nothing, when the work %s', async (_, work, outcome) => {
    const controller = new AbortController();
    const undo = jest.fn();
    for (const signal of [undefined, controller.signal]) {
      const waiting = abortable(signal, abortError, (settler) => (work(settler), undo));
      expect(await waiting.catch(({ message }) => message)).toBe(outcome);
    }
    expect(listeners(controller.signal)).toBe(0);
    controller.abort();
    expect(undo).not.toHaveBeenCalled();
  });
});

test('unlessAborted gives the outcome of the promise, or the abort if that comes first', async () => {
  const controller = new AbortController();
  await expect(unlessAborted(Promise.resolve(1), controller.signal, abortError)).resolves.toBe(1);
  const waiting = unlessAborted(new Promise(() => {}), controller.signal, abortError);
  controller.abort('why');
  await expect(waiting).rejects.toThrow('aborted: why');
  await expect(unlessAborted(Promise.reject(new Error('own')), controller.signal, abortError)).rejects.toThrow('why');
});
