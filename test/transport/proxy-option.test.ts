import dns from 'node:dns';
import http from 'node:http';
import net from 'node:net';
import tls from 'node:tls';
import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { connect, MqttClient } from '../../src/index.js';
import { startBroker } from '../../src/testing/index.js';
import { certificates } from '../support/certificates.js';
import { describeWithProxies, startForwardProxy, withLogin } from '../support/forward-proxies.js';
import { describeWithMosquitto, freePorts, startMosquitto } from '../support/mosquitto.js';
import { afterTest, listen, until } from './links.js';

const SCHEMES = ['http', 'socks5', 'socks5h'];
const SECRET = 'hunter2';
/** The password as text, inside Basic authentication, and as Node prints its bytes. */
const LEAK = /hunter2|bWU6aHVudGVy|68 75 6e 74 65 72/;
const printed = (value) => inspect(value, { depth: null, showHidden: true });

async function proxyOf(scheme, options = {}) {
  const proxy = await startForwardProxy(scheme, options);
  afterTest(() => proxy.close());
  return proxy;
}

async function embedded(options = {}) {
  const broker = await startBroker({ logger: false, ...options });
  afterTest(() => broker.close());
  return broker;
}

async function join(options) {
  const client = await connect({ logger: false, ...options });
  afterTest(() => client.close({ timeoutMs: 0 }));
  return client;
}

async function expectRoundTrip(client, bytes = 300_000) {
  const topic = crypto.randomUUID();
  const payload = Buffer.alloc(bytes, topic);
  const subscription = await client.subscribe(topic);
  await client.publish(topic, payload);
  expect(payload.equals((await subscription.receive()).payload)).toBe(true);
}

/** The message of a failed connect. Neither the error nor the log may hold the password. */
async function refusal(options) {
  const lines = [];
  const log = (...parts) => lines.push(parts);
  const logger = { debug: log, info: log, warn: log, error: log };
  const error = await join({ brokers: 'mqtt://127.0.0.1:1', logger, ...options }).then(
    () => Promise.reject(new Error('It connected')),
    (thrown) => thrown,
  );
  expect(error.code).toBe('connect-failed');
  expect(lines).not.toEqual([]);
  expect(printed([error, lines])).not.toMatch(LEAK);
  return error.message;
}

/** A proxy that does as it is told. Its URL has a login. */
async function fake(scheme, onSocket) {
  const { port, sockets } = await listen(net.createServer(onSocket));
  const label = `${scheme}://127.0.0.1:${port}`;
  return { label, proxy: withLogin(label, 'me', SECRET), sockets };
}

describeWithProxies('a real proxy', () => {
  describeWithMosquitto('in front of Mosquitto', () => {
    let broker;
    beforeAll(async () => void (broker = await startMosquitto({ listeners: ['tls', 'mtls', 'ws', 'wss'] })));
    afterAll(() => broker?.close());

    const cases = SCHEMES.flatMap((scheme) =>
      ['tcp', 'tls', 'mtls', 'ws', 'wss'].flatMap((listener) => [
        [scheme, listener, undefined],
        [scheme, listener, ['me', SECRET]],
      ]),
    );
    test.each(cases)(
      '%s carries %s with the login %j, and again after it restarts',
      async (scheme, listener, login) => {
        const proxy = await proxyOf(scheme, { login });
        // Mosquitto 2.0 writes to a WebSocket at about 40 KB a second, so a payload for one is smaller.
        const bytes = listener.startsWith('ws') ? 20_000 : 300_000;
        const { ca, client: identity } = certificates();
        const client = await join({
          brokers: broker.urlOf(listener),
          proxy: login ? withLogin(proxy.url, ...login) : new URL(proxy.url),
          tls: { tls: { ca }, wss: { ca }, mtls: { ca, ...identity } }[listener],
          reconnect: { minDelayMs: 5, maxDelayMs: 20 },
        });
        await expectRoundTrip(client, bytes);
        expect(printed([client, client.connection, client.stats()])).not.toMatch(LEAK);

        await proxy.close();
        await until(() => client.connection === undefined);
        await proxyOf(scheme, { login, port: proxy.port });
        await expectRoundTrip(client, bytes);
        expect(client.stats().reconnects).toBe(1);
      },
    );

    test.each(SCHEMES)("%s leaves the broker's certificate to be verified", async (scheme) => {
      const { url } = await proxyOf(scheme);
      expect(await refusal({ brokers: broker.urlOf('tls'), proxy: url })).toMatch(/broker's certificate is not signed/);
    });
  });

  describe.each(['ws', 'wss'])('in front of a broker that is quick on %s', (listener) => {
    test.each(SCHEMES)('%s carries a large message', async (scheme) => {
      const { ca, server } = certificates();
      const isSecure = listener === 'wss';
      const [{ url }, { wsUrl }] = await Promise.all([
        proxyOf(scheme),
        embedded({ tls: isSecure ? server : undefined }),
      ]);
      await expectRoundTrip(await join({ brokers: wsUrl, proxy: url, tls: isSecure ? { ca } : undefined }));
    });
  });

  test.each([
    ['http', ['m.e', 'a-b'], ['m%2Ee', '%61%2db']],
    ['socks5', ['a@b\\c', 'p:/?#%é '], ['a%40b%5Cc', encodeURIComponent('p:/?#%é ')]],
  ])('%s gets a percent-encoded login decoded', async (scheme, login, encoded) => {
    const { url } = await proxyOf(scheme, { login });
    await expectRoundTrip(await join({ brokers: (await embedded()).url, proxy: withLogin(url, ...encoded) }));
  });

  test.each([
    ['http', 'refused a tunnel to 127.0.0.1:1 with HTTP 407 Proxy Authentication Required', /HTTP 40[17]/],
    ['socks5', 'requires a login', /refused the login/],
  ])('%s says that the login is missing or wrong', async (scheme, missing, wrong) => {
    const { url } = await proxyOf(scheme, { login: ['me', 'other'] });
    expect(await refusal({ proxy: url })).toContain(`the proxy ${url} ${missing}. Put a login in the proxy URL`);
    const message = await refusal({ proxy: withLogin(url, 'me', SECRET) });
    expect(message).toMatch(wrong);
    expect(message).toMatch(new RegExp(`the proxy ${url} .*Check the user name and password in the proxy URL`));
  });

  test.each([
    ['http', 'HTTP 500 Internal Server Error'],
    ['socks5h', '"connection refused"'],
  ])('%s says that the broker is down', async (scheme, answer) => {
    const { url } = await proxyOf(scheme, { login: ['me', SECRET] });
    const at = `127.0.0.1:${(await freePorts(1))[0]}`;
    expect(await refusal({ brokers: at, proxy: withLogin(url, 'me', SECRET) })).toContain(
      `the proxy ${url} refused a tunnel to ${at} with ${answer}. Check the broker's host and port`,
    );
  });

  test("http says that its rules forbid the broker's port", async () => {
    const { url } = await proxyOf('http', { config: ['ConnectPort 443'] });
    expect(await refusal({ proxy: url })).toMatch(/HTTP 403 Forbidden\. Ask the proxy's operator/);
  });

  test.each([
    ['socks5', 'http'],
    ['socks5', 'https'],
    ['http', 'socks5'],
    ['http', 'https'],
  ])('%s is named when it is taken for %s', async (scheme, mistaken) => {
    const proxy = (await proxyOf(scheme)).url.replace(scheme, mistaken);
    const message = await refusal({ proxy: withLogin(proxy, 'me', SECRET), connectTimeoutMs: 300 });
    expect(message).toContain(proxy);
    expect(message).toMatch(/scheme and port fit|proxy of that kind|Most proxies take http/);
  });

  test.each(['http', 'socks5h'])("%s resolves the broker's name itself", async (scheme) => {
    const [{ url }, broker] = await Promise.all([proxyOf(scheme), embedded()]);
    const lookup = jest.spyOn(dns.promises, 'lookup').mockRejectedValue(new Error('not here'));
    await expectRoundTrip(await join({ brokers: broker.url.replace('127.0.0.1', 'localhost'), proxy: url }));
    expect(lookup).not.toHaveBeenCalled();
  });

  test('socks5 is given each address that this machine finds, until one works', async () => {
    const [{ url }, broker] = await Promise.all([proxyOf('socks5'), embedded()]);
    jest.spyOn(dns.promises, 'lookup').mockResolvedValue([{ address: '::1' }, { address: '127.0.0.1' }]);
    const steps = [];
    const logger = { debug: (_, words) => steps.push(words), info() {}, warn() {}, error() {} };
    await expectRoundTrip(await join({ brokers: broker.url.replace('127.0.0.1', 'localhost'), proxy: url, logger }));
    expect(steps).toContain(`Proxy: ${url} opened a tunnel to ${new URL(broker.url).host}`);
  });
});

describe.each([...SCHEMES, 'https'])('a proxy for %s', (scheme) => {
  test('that hangs is given up after connectTimeoutMs, and its socket closed', async () => {
    const { label, proxy, sockets } = await fake(scheme, (socket) => socket.resume());
    expect(await refusal({ proxy, connectTimeoutMs: 300 })).toContain(
      `timed out after 300 ms: the proxy did not open the tunnel. Check that ${label} is`,
    );
    await until(() => sockets.length > 0 && sockets.every((socket) => socket.destroyed));
  });

  test('that is down is named, and the broker is not tried without it', async () => {
    const broker = await listen(net.createServer());
    const label = `${scheme}://127.0.0.1:${(await freePorts(1))[0]}`;
    expect(await refusal({ brokers: `127.0.0.1:${broker.port}`, proxy: withLogin(label, 'me', SECRET) })).toContain(
      `the proxy ${label} could not be reached (ECONNREFUSED)`,
    );
    expect(broker.sockets).toEqual([]);
  });

  test.each([
    ['hangs up', (socket) => socket.end()],
    ['resets', (socket) => socket.once('data', () => socket.resetAndDestroy())],
    ['echoes', (socket) => socket.pipe(socket)],
    ['never ends its header', (socket) => socket.write(`HTTP/1.1 200 OK\r\nA: ${'a'.repeat(1_000_000)}`)],
    ['quotes the login', (socket) => socket.end(`HTTP/1.1 407 not ${SECRET}\r\n\r\n`)],
  ])('that %s is named', async (_, onSocket) => {
    const { label, proxy } = await fake(scheme, onSocket);
    expect(await refusal({ proxy })).toContain(`the proxy ${label} `);
  });
});

test('CONNECT names an IPv6 broker in brackets, and has the login in UTF-8 but none of the headers', async () => {
  const requests = [];
  const server = http.createServer().on('connect', (request, socket) => {
    requests.push(request);
    socket.end('HTTP/1.1 502 No\r\n\r\n');
  });
  const proxy = `http://a%40b:p%3A%2F%C3%A9@127.0.0.1:${(await listen(server)).port}`;
  await refusal({ brokers: 'ws://[::1]:9/mqtt?token=t', headers: { Token: 't' }, proxy });
  expect(requests[0].url).toBe('[::1]:9');
  expect({ ...requests[0].headers }).toEqual({
    host: '[::1]:9',
    connection: 'keep-alive',
    'proxy-authorization': `Basic ${Buffer.from('a@b:p:/é').toString('base64')}`,
  });
});

test("bytes that come with the proxy's answer are the broker's", async () => {
  const answer = Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\n\r\n'), Buffer.of(0x20, 3, 0, 0x87, 0)]);
  const { proxy } = await fake('http', (socket) => socket.once('data', () => socket.write(answer)));
  await expect(join({ brokers: '127.0.0.1:1', proxy })).rejects.toMatchObject({ reasonCode: 0x87 });
});

test('the tls option has no say about an https:// proxy, which gets no login until it is trusted', async () => {
  const { ca, server } = certificates();
  let received = '';
  const { port } = await listen(tls.createServer(server, (socket) => socket.on('data', (data) => (received += data))));
  const proxy = `https://me:${SECRET}@127.0.0.1:${port}`;
  expect(await refusal({ brokers: 'mqtts://127.0.0.1:1', tls: { ca, rejectUnauthorized: false }, proxy })).toMatch(
    /the proxy https:.* has a certificate that is not trusted .*NODE_EXTRA_CA_CERTS/,
  );
  expect(received).toBe('');
});

test.each([
  ['fails', () => Promise.reject(Object.assign(new Error('no'), { code: 'ENOTFOUND' }))],
  ['hangs', () => new Promise(() => {})],
])('socks5 suggests socks5h when the lookup %s', async (_, lookup) => {
  jest.spyOn(dns.promises, 'lookup').mockImplementation(lookup);
  const { proxy } = await fake('socks5', () => {});
  expect(await refusal({ brokers: 'localhost:1', proxy, connectTimeoutMs: 100 })).toContain('write socks5h://');
});

test('a unix:// broker is refused, also when beforeConnect brings it', async () => {
  const { proxy } = await fake('http', () => {});
  const url = 'unix:///nowhere.sock';
  expect(() => new MqttClient({ brokers: ['127.0.0.1:1', url], proxy })).toThrow(/proxy cannot reach a unix:/);
  expect(await refusal({ proxy, beforeConnect: () => ({ url }) })).toMatch(/proxy cannot reach a unix:/);
});
