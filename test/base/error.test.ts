import { expect, jest, test } from '@jest/globals';
import { messageOf, MqttError } from '../../src/base/error.js';

test('an MqttError is an Error with a code, and only the details that it was given', () => {
  const bare = new MqttError('timeout', 'too slow');
  expect(bare).toBeInstanceOf(Error);
  expect([String(bare), Object.keys(bare).sort(), 'cause' in bare]).toEqual([
    'MqttError: too slow',
    ['code', 'name'],
    false,
  ]);
  const details = { reasonCode: 0, reasonString: '', broker: 'mqtt://a:1883', delivery: 'unknown', cause: bare };
  expect(new MqttError('rejected', 'no', details)).toMatchObject(details);
});

test('an abort has the name that the platform gives to one', () => {
  expect(new MqttError('aborted', 'stopped').name).toBe('AbortError');
});

test('instanceof holds for a second copy of the package, and for nothing else', async () => {
  jest.resetModules();
  const { MqttError: Copy } = await import('../../src/base/error.js');
  expect(Copy).not.toBe(MqttError);
  expect([new Copy('closed', '') instanceof MqttError, new MqttError('closed', '') instanceof Copy]).toEqual([
    true,
    true,
  ]);
  const others = [null, undefined, 'closed', Object.assign(new Error(), { name: 'MqttError', code: 'closed' })];
  expect(others.filter((other) => other instanceof MqttError)).toEqual([]);
});

test('instanceof a subclass holds only for its own errors', () => {
  class Own extends MqttError {}
  const [own, plain] = [new Own('closed', ''), new MqttError('closed', '')];
  expect([own instanceof Own, own instanceof MqttError, plain instanceof Own]).toEqual([true, true, false]);
});

test.each([
  [new Error('words'), 'words'],
  ['words', 'words'],
  [undefined, 'undefined'],
  [Symbol('s'), 'Symbol(s)'],
  [Object.create(null), 'an object that is no Error'],
])('whatever is thrown has a message (%#)', (thrown, message) => {
  expect(messageOf(thrown)).toBe(message);
});
