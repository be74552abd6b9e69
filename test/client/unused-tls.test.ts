/** Whoever gives `tls` believes that the password is encrypted. */
import { expect, test } from '@jest/globals';
import { advance, ScriptedBroker, settle, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const tls = { servername: 'broker' };
const refusal = expect.objectContaining({ message: expect.stringMatching(/tls option would not be used.*mqtts:\/\//) });

test.each([
  [{ brokers: 'mqtt://a', tls }],
  [{ brokers: 'a:8883', tls }],
  [{ brokers: ['ws://a', 'mqtt://b'], tls: { rejectUnauthorized: false } }],
  [{ brokers: ['mqtts://a', { url: 'mqtt://b', tls }] }],
])('%j is refused as the client is made', (options) => {
  expect(() => new ScriptedBroker().client(options)).toThrow(refusal);
});

test.each([
  ['comes from beforeConnect', { beforeConnect: () => ({ tls }) }],
  ['stands beside a beforeConnect that keeps the URL', { tls, beforeConnect: () => ({ password: 'secret' }) }],
  [
    'is passed over by the URL of beforeConnect',
    { brokers: 'mqtts://a', tls, beforeConnect: () => ({ url: 'mqtt://b' }) },
  ],
])('no attempt is dialled if it %s', async (_, options) => {
  const broker = new ScriptedBroker();
  broker.client(options);
  await advance(2000);
  expect(broker.dials).toEqual([]);
  expect(broker.heard('connectFailed')[0]).toEqual(refusal);
});

test.each([
  ['holds no value', { tls: { ca: undefined } }, 1883],
  ['is for another broker of the list', { brokers: ['mqtt://a', 'mqtts://b'], tls }, 1883],
  [
    'comes from beforeConnect for a list with both kinds',
    { brokers: ['mqtt://a', 'mqtts://b'], beforeConnect: () => ({ tls }) },
    1883,
  ],
  ['is for the URL of beforeConnect', { tls, beforeConnect: () => ({ url: 'mqtts://b' }) }, 8883],
])('the client dials if it %s', async (_, options, port) => {
  const broker = new ScriptedBroker();
  broker.down.add('b');
  broker.client(options);
  await settle();
  expect(broker.dials.map((dial) => dial.port)).toEqual([port]);
});
