/** The browser's writer of control packets, as it is bundled, beside Node's, which is mqtt-packet. */
import { beforeAll, expect, test } from '@jest/globals';
import { build } from 'esbuild';
import fc from 'fast-check';
import { BROWSER_CLIENT } from '../../scripts/build/bundles.js';
import { encodeControl } from '../../src/wire/write-control.js';
import { packets, SEEDED } from '../wire/arbitraries.js';
import { comparable, readOne } from '../wire/reading.js';

let inBrowser;
beforeAll(async () => {
  const { outputFiles } = await build({
    ...BROWSER_CLIENT,
    entryPoints: ['src/wire/write-control.browser.ts'],
    bundle: true,
    write: false,
    format: 'iife',
    globalName: 'writer',
  });
  inBrowser = new Function('Buffer', `${outputFiles[0].text}; return writer.encodeControl`)(undefined);
});

const { connect, subscribe, unsubscribe, disconnect, auth } = packets({ tame: false });
const IN_BOTH_VERSIONS = { connect, subscribe, unsubscribe, disconnect, pingreq: fc.constant({ type: 'pingreq' }) };
const CONNECT = { type: 'connect', clientId: 'a', cleanStart: false, keepAlive: 30, properties: {} };

test.each(Object.entries(IN_BOTH_VERSIONS))('a random %s of MQTT 3.1.1 has the same bytes as in Node', (_, any) => {
  const property = fc.property(any, (packet) => {
    expect(comparable(inBrowser(packet, 4))).toBe(comparable(encodeControl(packet, 4)));
  });
  fc.assert(property, SEEDED);
});

// Properties of different kinds may come in any order, and the two writers differ in that.
test.each(Object.entries({ ...IN_BOTH_VERSIONS, auth }))(
  'a random %s of MQTT 5 reads as it was meant, and has the same size as in Node',
  (_, any) => {
    const property = fc.property(any, (packet) => {
      const written = inBrowser(packet);
      expect(comparable(readOne(written))).toEqual(comparable(packet));
      expect(written.length).toBe(encodeControl(packet).length);
    });
    fc.assert(property, SEEDED);
  },
);

test.each([
  ['a normal DISCONNECT', { type: 'disconnect', reasonCode: 0, properties: {} }],
  ['a CONNECT with no client id', { ...CONNECT, clientId: '' }],
  ['a password with no user name', { ...CONNECT, password: Uint8Array.of(1) }],
  ['an empty user name and password', { ...CONNECT, username: '', password: new Uint8Array(0) }],
  ['the longest password', { ...CONNECT, username: 'u', password: new Uint8Array(65_535) }],
  ['properties that are unset', { ...CONNECT, properties: { receiveMaximum: undefined, userProperties: [] } }],
])('%s has the same bytes as in Node', (_, packet) => {
  for (const version of [4, 5]) {
    expect(comparable(inBrowser(packet, version))).toBe(comparable(encodeControl(packet, version)));
  }
});

test.each([
  ['text', { username: 'é'.repeat(32_768) }],
  ['bytes', { password: new Uint8Array(65_536) }],
  ['a property', { properties: { userProperties: [['name', 'x'.repeat(65_536)]] } }],
])('refuses %s of over 65,535 bytes', (_, fields) => {
  expect(() => inBrowser({ ...CONNECT, ...fields })).toThrow('a field of the packet is over 65,535 bytes');
});

test('refuses a packet that only a broker sends', () => {
  expect(() => inBrowser({ type: 'pingresp' })).toThrow('the browser build cannot write this PINGRESP');
});
