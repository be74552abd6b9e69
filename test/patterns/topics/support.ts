import { expect } from '@jest/globals';

export function refusal(words: RegExp | string) {
  const message = typeof words === 'string' ? expect.stringContaining(words) : expect.stringMatching(words);
  return expect.objectContaining({ name: 'MqttError', code: 'invalid-argument', message });
}
