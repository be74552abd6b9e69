import { inspect } from 'node:util';
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { parseProxyUrl } from '../../src/base/proxy-url.js';
import { MqttClient } from '../../src/index.js';

test.each([
  ['http://proxy', 'http://proxy:80', undefined],
  [' HTTPS://Proxy/\n', 'https://proxy:443', undefined],
  ['socks5://[::1]', 'socks5://[::1]:1080', undefined],
  ['socks5h://bücher.example:80', 'socks5h://xn--bcher-kva.example:80', undefined],
  ['http://token@proxy:3128', 'http://proxy:3128', { username: 'token', password: '' }],
  ['http://corp\\me:a@b:c%2F@proxy:1', 'http://proxy:1', { username: 'corp\\me', password: 'a@b:c/' }],
  [new URL('http://me:é@proxy:80'), 'http://proxy:80', { username: 'me', password: 'é' }],
])('%j is %s', (url, label, login) => {
  const proxy = parseProxyUrl(url);
  expect([proxy.label, proxy.login()]).toEqual([label, login]);
});

test.each([
  ['', 'or leave proxy out'],
  ['proxy:3128', 'must start with http://'],
  ['me:hunter2@proxy', 'must start with http://'],
  ['hunter2://proxy', 'must start with http://'],
  ['socks4://me:hunter2@proxy', 'socks5://'],
  ['http://me:hunter2', 'needs a host'],
  ['http://me:hunter2@', 'needs a host'],
  ['http://me:hunter2@3128', 'needs a host'],
  ['http://me:hunter2@::1', '[::1]'],
  ['http://me:hunter2@a b', 'needs a host'],
  ['http://me:hunter2@proxy:0', 'from 1 to 65535'],
  ['http://me:hunter2@proxy:65536', 'from 1 to 65535'],
  ['http://me:12/hunter2@proxy', '%2F'],
  ['http://me:hunter2#@proxy', '%23'],
  ['http://me:hunter2@proxy/proxy.pac', 'no path'],
  ['http://me:hunter2%@proxy', '%25'],
  ['http://me:hunter2\r\n@proxy', 'line break'],
  ['http://me%3Ahunter2@proxy', 'user:password@host'],
  [`socks5://me:hunter2${'é'.repeat(125)}@proxy`, '255 bytes'],
  [{ host: 'proxy', password: 'hunter2' }, "must be a URL, such as 'http://"],
  [null, 'must be a URL'],
  [3128, 'must be a URL'],
])('the bad proxy %# is refused with what would be right, and without its password', (proxy, words) => {
  let error;
  try {
    void new MqttClient({ brokers: '127.0.0.1:1', proxy, logger: false }).close();
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toMatchObject({ code: 'invalid-argument', message: expect.stringContaining(words) });
  expect(inspect(error, { depth: null, showHidden: true })).not.toContain('hunter2');
});

test('proxy is refused beside dial', () => {
  expect(() => new MqttClient({ brokers: '127.0.0.1:1', proxy: 'http://127.0.0.1:1', dial() {} })).toThrow(
    /proxy and dial .* only one/,
  );
});

test('whatever stands around a password, it is in no label and no error', () => {
  const noise = fc.string({ unit: fc.constantFrom(...':/@?#%[]\\., 1aé\ud800'), maxLength: 4 });
  fc.assert(
    fc.property(fc.constantFrom('http://', 'socks5://', ''), noise, noise, noise, (scheme, before, after, last) => {
      let outcome;
      try {
        outcome = parseProxyUrl(`${scheme}me:${before}hunter2${after}@proxy${last}`);
      } catch (error) {
        expect(error.code).toBe('invalid-argument');
        outcome = error;
      }
      expect(inspect(outcome, { depth: null })).not.toContain('hunter2');
    }),
    { seed: 1928, numRuns: 1000 },
  );
});
