import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { certificates, createAuthority } from '../support/certificates.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { afterTest, failureOf, openLink, until } from './links.js';

/** MQTT 5, clean start, no keep-alive, no properties, an empty client id. */
const CONNECT = Buffer.from('100d00044d51545405020000000000', 'hex');
const DISCONNECT = Buffer.from('e000', 'hex');
const { ca, client } = certificates();

async function connackCode(link) {
  link.transport.write(CONNECT);
  await until(() => link.size >= 4);
  return Buffer.concat(link.chunks)[3];
}

describeWithMosquitto('a link to Mosquitto', () => {
  let broker;
  beforeAll(async () => {
    broker = await startMosquitto({ listeners: ['tls', 'mtls', 'ws', 'wss', 'unix'] });
  });
  afterAll(() => broker.close());

  test.each(['tcp', 'tls', 'mtls', 'ws', 'wss', 'unix'])('over %s is accepted, and closes', async (listener) => {
    const link = await openLink(broker.urlOf(listener), { tls: { ca, ...client } });
    expect(await connackCode(link)).toBe(0);
    link.transport.write(DISCONNECT);
    link.transport.end();
    await link.closed();
    expect(link.closes).toHaveLength(1);
  });

  test.each([
    ['no', {}],
    ['a foreign', createAuthority('Another authority').issue('client')],
  ])('with %s client certificate ends with words about it', async (_, identity) => {
    const link = await openLink(broker.urlOf('mtls'), { tls: { ca, ...identity } });
    link.transport.write(CONNECT);
    expect((await link.closed()).message).toMatch(/client certificate/);
  });

  test.each([
    ['mqtts', 'tcp', /not speak TLS/],
    ['wss', 'ws', /not speak TLS/],
    ['ws', 'tcp', /mqtt:\/\//],
    ['ws', 'wss', /wss:\/\//],
    ['wss', 'tls', /mqtts:\/\//],
  ])('by %s:// to its %s port names the mistake', async (scheme, listener, words) => {
    const error = await failureOf(`${scheme}://127.0.0.1:${broker.portOf(listener)}`, { tls: { ca } });
    expect(error.message).toMatch(words);
  });

  test('ends when the broker is killed, and opens again once it is back with what it had saved', async () => {
    const mortal = await startMosquitto({ persistence: true, users: { pump: 'secret' }, listeners: ['ws', 'unix'] });
    afterTest(() => mortal.close());
    await mortal.pub(['-t', 'state', '-q', '1', '-r', '-m', 'ready']);
    await mortal.save();
    const link = await openLink(mortal.url);
    await mortal.restart();
    await link.closed();

    expect(await connackCode(await openLink(mortal.urlOf('unix')))).toBe(0x87);
    const subscriber = await mortal.sub(['-t', 'state']);
    for (const word of ['one', 'two']) await mortal.pub(['-t', 'state', '-q', '1', '-m', word]);
    expect(await subscriber.waitFor(3)).toEqual(['ready', 'one', 'two']);
  });
});
