import dns from 'node:dns';
import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import { connect } from '../../src/index.js';
import { freePorts } from '../support/mosquitto.js';
import { echo, failureOf, serve } from './links.js';

const PROXY = 'http://me:hunter2@127.0.0.1:1';
const { env } = process;
let url;

beforeEach(async () => {
  url = `ws://127.0.0.1:${(await freePorts(1))[0]}/mqtt`;
});
afterEach(() => void (process.env = env));

test.each(['HTTPS_PROXY', 'http_proxy', 'ALL_PROXY'])(
  'an unreached broker is told that %s is not read',
  async (name) => {
    process.env = { [name]: PROXY, NO_PROXY: 'example.com, 0.0.2' };
    const { message, cause } = await failureOf(url);
    expect(message).toMatch(new RegExp(`^connection refused.*\\. ${name} is set, but .* not read.*the proxy option`));
    expect(message).not.toContain('hunter2');
    expect(cause.code).toBe('ECONNREFUSED');
  },
);

test('a broker that gets no answer in time is told so too', async () => {
  process.env = { HTTPS_PROXY: PROXY };
  const lookup = jest.spyOn(dns.promises, 'lookup').mockReturnValue(new Promise(() => {}));
  try {
    const connecting = connect({ brokers: 'localhost', connectTimeoutMs: 50, logger: false });
    await expect(connecting).rejects.toThrow(/timed out.*not resolved\. HTTPS_PROXY is set.*the proxy option/);
  } finally {
    lookup.mockRestore();
  }
});

test.each([
  ['none is set', {}],
  ['it is empty', { HTTPS_PROXY: '' }],
  ['the host is exempt', { HTTPS_PROXY: PROXY, no_proxy: 'localhost,127.0.0.1' }],
  ['every host is exempt', { HTTPS_PROXY: PROXY, NO_PROXY: '*' }],
])('no proxy is mentioned when %s', async (_, variables) => {
  process.env = variables;
  expect((await failureOf(url)).message).not.toMatch(/proxy/i);
});

test('no proxy is mentioned when the broker was reached, or dial is in use', async () => {
  process.env = { HTTPS_PROXY: PROXY };
  expect((await failureOf((await serve('mqtts', echo)).url)).message).not.toMatch(/proxy/i);
  expect((await failureOf(url, { dial: () => Promise.reject(new Error('no')) })).message).not.toMatch(/proxy/i);
});
