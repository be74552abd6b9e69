import { createSecureContext, createServer } from 'node:tls';
import { describe, expect, test } from '@jest/globals';
import { MqttError } from '../../src/index.js';
import mqtt from '../../src/mqttjs/index.js';
import { certificates, createAuthority } from '../support/certificates.js';
import { describeWithProxies, startForwardProxy } from '../support/forward-proxies.js';
import { ignore, Stage, V5 } from './stage.js';

/** A client that dials nothing. */
const idle = (url, options) => mqtt.connect(url, { manualConnect: true, ...options });

describe('what is not supported', () => {
  test.each([
    ['incomingStore', 'mqtt://h', { incomingStore: {} }],
    ['outgoingStore', 'mqtt://h', { outgoingStore: {} }],
    ['customHandleAcks', 'mqtt://h', { customHandleAcks: ignore }],
    ['authPacket', 'mqtt://h', { authPacket: {} }],
    ['createWebsocket', 'ws://h', { createWebsocket: ignore }],
    ['wsOptions.agent', 'ws://h', { wsOptions: { agent: {} } }],
    ['wsOptions.auth', 'ws://h', { wsOptions: { auth: 'a:b' } }],
    ['wsOptions.finishRequest', 'wss://h', { wsOptions: { finishRequest: ignore } }],
    ['MQTT 3.1', 'mqtt://h', { protocolVersion: 3 }],
    ['MQTT 3.1', 'mqtt://h', { protocolId: 'MQIsdp' }],
    ['SOCKS 4', 'mqtt://h', { socksProxy: 'socks4a://p' }],
    ['lookup', 'mqtts://h', { lookup: ignore }],
    ['localAddress', 'mqtts://h', { localAddress: '127.0.0.2' }],
    ['requestOCSP', 'mqtts://h', { requestOCSP: true }],
    ['the protocol wxs', 'wxs://h', {}],
    ['mqtts on a unixSocket', 'mqtts+unix:///run/mqtt.sock', {}],
    ['holdfast.ack', 'mqtt://h', { holdfast: { ack: 'manual' } }],
    ['holdfast.store needs a clientId', 'mqtt://h', { holdfast: { store: {} } }],
    ['Missing clientId', 'mqtt://h', { clean: false }],
    ['Missing protocol', 'h:1883', {}],
    ['pfx would not be used', 'mqtt://h', { pfx: Buffer.from('x') }],
    ['ca would not be used', 'ws://h', { wsOptions: { ca: 'x' } }],
  ])('is refused by name: %s', (name, url, options) => {
    expect(() => idle(url, options)).toThrow(name);
    expect(() => idle(url, options)).toThrow(MqttError);
  });

  test('is refused in later calls too', () => {
    const client = idle('mqtt://h', V5);
    expect(() => client.reconnect({ outgoingStore: {} })).toThrow('outgoingStore');
    expect(() => client.removeOutgoingMessage(1)).toThrow('removeOutgoingMessage');
    expect(() => client.end({ properties: { sessionExpiryInterval: 9 } })).toThrow('sessionExpiryInterval');
    expect(() => client.holdfast).toThrow('connect()');
  });

  test.each(['mqtt://user:12/secret@h', 'mqtt://user:se#cret@h', 'mqtt://user:12?secret@h'])(
    'includes %s, whose password would be taken for a port, and is not quoted',
    (url) => expect(() => idle(url)).toThrow(/^(?!.*cret).*encodeURIComponent/),
  );
});

test.each([
  [undefined, {}, { protocol: 'mqtt', host: 'localhost', port: 1883 }],
  ['ssl://h', {}, { protocol: 'mqtts', hostname: 'h', port: 8883 }],
  ['wss://[::1]/m?a=1', {}, { protocol: 'wss', host: '::1', port: 443, path: '/m?a=1', query: { a: '1' } }],
  ['mqtt://h:1', { port: 2, host: 'other', protocol: undefined }, { protocol: 'mqtt', host: 'other', port: 2 }],
  ['mqtt://u:100%@h', {}, { username: 'u', password: '100%' }],
  ['ws://h', { cert: 'c', key: 'k' }, { protocol: 'wss', port: 443 }],
  ['mqtt://h', { ca: '', cert: null, rejectUnauthorized: true }, { protocol: 'mqtt' }],
  [new URL('mqtts://u:p@h:5'), {}, { protocol: 'mqtts', host: 'h', port: 5, password: 'p' }],
])('%s with %j fills in the options', (url, options, expected) => {
  expect(idle(url, options).options).toMatchObject(expected);
});

describe('TLS', () => {
  const { ca, server, client: identity } = certificates();

  /** Whether it connects, or else the error's code. */
  async function outcomeOf(options, serverOptions, scheme = 'mqtts') {
    let outcome;
    await Stage.play(mqtt, async (stage) => {
      const port = await stage.listen(createServer({ ...server, ...serverOptions }), 'secureConnection');
      outcome = await mqtt.connectAsync(`${scheme}://127.0.0.1:${port}`, stage.options(options), false).then(
        (client) => stage.watch(client).connected,
        (error) => error.code ?? error.message,
      );
    });
    return outcome;
  }

  test.concurrent.each([
    ['nothing', {}, {}, /VERIFY|SELF_SIGNED|ISSUER/],
    ['ca', { ca }, {}, /true/],
    ['another ca', { ca: createAuthority('other').cert }, {}, /VERIFY|SELF_SIGNED|ISSUER/],
    ['secureContext', { secureContext: createSecureContext({ ca }) }, {}, /true/],
    ['rejectUnauthorized: false', { rejectUnauthorized: false }, {}, /true/],
    ['rejectUnauthorized: 0', { rejectUnauthorized: 0 }, {}, /VERIFY|SELF_SIGNED|ISSUER/],
    ['ALPNProtocols as bytes', { ca, ALPNProtocols: [Buffer.from('mqtt')] }, { ALPNProtocols: ['mqtt'] }, /true/],
    ['servername', { ca, servername: 'other.example' }, {}, /ALTNAME/],
    [
      'checkServerIdentity',
      { ca, checkServerIdentity: () => Object.assign(new Error('no'), { code: 'PIN' }) },
      {},
      /PIN/,
    ],
    ['minVersion', { ca, minVersion: 'TLSv1.3' }, { maxVersion: 'TLSv1.2' }, /VERSION|EPROTO/],
    ['ALPNProtocols', { ca, ALPNProtocols: ['other'] }, { ALPNProtocols: ['mqtt'] }, /APPLICATION_PROTOCOL|EPROTO/],
  ])('is checked with %s', async (_, options, serverOptions, expected) => {
    expect(String(await outcomeOf(options, serverOptions))).toMatch(expected);
  });

  test('cert with key turns mqtt:// into mqtts://', async () => {
    expect(await outcomeOf({ ca, ...identity }, { ca, requestCert: true }, 'mqtt')).toBe(true);
  });

  test('of a WebSocket takes wsOptions before the others', async () => {
    const options = { rejectUnauthorized: false, wsOptions: { rejectUnauthorized: true } };
    expect(await outcomeOf(options, {}, 'wss')).toMatch(/VERIFY|SELF_SIGNED|ISSUER/);
  });
});

describeWithProxies('a SOCKS proxy', () => {
  test.each([
    ['socksProxy', (url) => ({ socksProxy: url })],
    ['MQTTJS_SOCKS_PROXY', (url) => void (process.env.MQTTJS_SOCKS_PROXY = url)],
  ])('that %s names is used, and never passed by', async (_, optionsFor) => {
    const proxy = await startForwardProxy('socks5');
    try {
      await Stage.play(mqtt, async (stage) => {
        await stage.connected(optionsFor(proxy.url));
        await proxy.close();
        await stage.hears('close', 3);
        expect(stage.wire).toEqual([]);
      });
    } finally {
      delete process.env.MQTTJS_SOCKS_PROXY;
      await proxy.close();
    }
  });
});
