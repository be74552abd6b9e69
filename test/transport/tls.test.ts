import { createPrivateKey, randomBytes } from 'node:crypto';
import http from 'node:http';
import nodeTls, { createSecureContext } from 'node:tls';
import { inspect } from 'node:util';
import { describe, expect, jest, test } from '@jest/globals';
import { platform } from '../../src/transport/platform.js';
import { certificates, createAuthority, daysFromNow, LOOPBACK_NAMES, selfSigned } from '../support/certificates.js';
import { echo, failureOf, listen, openLink, serve, targetFor, until } from './links.js';

const { ca, client, server: serverIdentity, authority } = certificates();
const names = LOOPBACK_NAMES;
const mutual = { ca, requestCert: true };
const encryptedKey = createPrivateKey(client.key).export({
  type: 'pkcs8',
  format: 'pem',
  cipher: 'aes-128-cbc',
  passphrase: 'open sesame',
});

/** What the server saw of a client that connected with these options. */
async function seenBy(serverOptions, host, tls) {
  let peer;
  const { port } = await serve('mqtts', (socket) => (peer = socket), serverOptions);
  await openLink(`mqtts://${host}:${port}`, { tls });
  await until(() => peer);
  return peer;
}

describe('TLS', () => {
  test.each([
    ['localhost', undefined, 'localhost'],
    ['127.0.0.1', undefined, false],
    ['127.0.0.1', 'localhost', 'localhost'],
    ['127.0.0.1', 'localhost.', 'localhost'],
    ['localhost', '127.0.0.1', false],
    ['localhost', '', false],
  ])('to %s with servername %j sends the SNI %j', async (host, servername, sent) => {
    expect((await seenBy({}, host, { ca, servername })).servername).toBe(sent);
  });

  test('agrees on a protocol by ALPN', async () => {
    const peer = await seenBy({ ALPNProtocols: ['h2', 'mqtt'] }, 'localhost', { ca, ALPNProtocols: ['mqtt'] });
    expect(peer.alpnProtocol).toBe('mqtt');
  });

  test.each([
    ['text', { ca, ...client }],
    ['bytes', { ca: [new TextEncoder().encode(ca)], cert: Buffer.from(client.cert), key: Buffer.from(client.key) }],
    ['a file from Windows', { ca: `\uFEFF${ca.replaceAll('\n', '\r\n')}`, ...client }],
    ['an encrypted key', { ca, cert: client.cert, key: encryptedKey, passphrase: 'open sesame' }],
    ['options that are undefined', { ca, ...client, checkServerIdentity: undefined, minDHSize: undefined }],
  ])('presents a client certificate, given %s', async (_, tls) => {
    expect((await seenBy(mutual, 'localhost', Object.freeze(tls))).getPeerCertificate().subject.CN).toBe('client');
  });

  test('connects with a pre-shared key', async () => {
    const psk = randomBytes(16);
    const settings = { ciphers: 'PSK+HIGH', maxVersion: 'TLSv1.2' };
    const tls = { ...settings, pskCallback: () => ({ psk, identity: 'pump' }), checkServerIdentity: () => undefined };
    expect((await seenBy({ ...settings, pskCallback: () => psk }, 'localhost', tls)).getCipher().name).toMatch(/PSK/);
  });

  test('accepts any certificate only when told to', async () => {
    const { url } = await serve('mqtts', echo, selfSigned('other'));
    expect((await failureOf(url, { tls: { rejectUnauthorized: undefined } })).message).toMatch(/self-signed/);
    expect((await openLink(url, { tls: { rejectUnauthorized: false } })).outcomes.tls).toMatch(/not verified/);
  });

  test('fails, and does not crash, when checkServerIdentity throws', async () => {
    const checkServerIdentity = () => {
      throw new Error('not the pinned one');
    };
    const error = await failureOf((await serve('mqtts', echo)).url, { tls: { ca, checkServerIdentity } });
    expect(error.message).toMatch(/checkServerIdentity threw: not the pinned one/);
  });
});

describe.each(['mqtts', 'wss'])('a failure of %s', (scheme) => {
  test.each([
    ['untrusted', createAuthority('Another').issue('a', { names }), /not signed by a trusted authority.*tls\.ca/],
    ['expired', authority.issue('a', { names, notAfter: daysFromNow(-1) }), /has expired/],
    ['not valid yet', authority.issue('a', { names, notBefore: daysFromNow(1) }), /not valid yet.*clock/],
    ['for another name', authority.issue('a', { names: ['a.example'] }), /another name.*a\.example.*servername/],
  ])('says that the certificate is %s', async (_, identity, words) => {
    const { port } = await serve(scheme, echo, identity);
    for (const host of names) {
      expect((await failureOf(`${scheme}://${host}:${port}`, { tls: { ca } })).message).toMatch(words);
    }
  });

  test('says that a port which speaks HTTP does not speak TLS', async () => {
    const { port } = await listen(http.createServer());
    expect((await failureOf(`${scheme}://127.0.0.1:${port}`)).message).toMatch(/not speak TLS/);
  });

  test.each([
    ['TLSv1.2', 'none', {}],
    ['TLSv1.3', 'none', {}],
    ['TLSv1.2', 'a foreign one', selfSigned('client')],
    ['TLSv1.3', 'a foreign one', selfSigned('client')],
  ])('on %s speaks of the client certificate when the broker gets %s', async (maxVersion, _, identity) => {
    const { url } = await serve(scheme, echo, { ...mutual, maxVersion });
    const error = await openLink(url, { tls: { ca, ...identity } }).then(
      (link) => link.closed(),
      (failure) => failure,
    );
    expect(error.message).toMatch(/client certificate/);
  });

  test.each([
    [{ minVersion: 'TLSv1.3' }, { maxVersion: 'TLSv1.2' }, /share no TLS version/],
    [{ ALPNProtocols: ['h2'] }, { ALPNProtocols: ['mqtt'] }, /none of tls\.ALPNProtocols/],
  ])('names the setting that differs: %j against %j', async (serverOptions, tls, words) => {
    const { url } = await serve(scheme, echo, serverOptions);
    expect((await failureOf(url, { tls: { ca, ...tls } })).message).toMatch(words);
  });
});

describe('TLS options', () => {
  test.each([
    [{ ca: '/etc/ssl/hush.pem' }, /tls\.ca looks like a path.*readFileSync/],
    [{ ca: [ca, 'hush.crt'] }, /tls\.ca looks like a path/],
    [{ cert: 'hush.crt', key: client.key }, /tls\.cert looks like a path/],
    [{ cert: client.cert, key: [{ pem: 'hush.key' }] }, /tls\.key looks like a path/],
    [{ pfx: 'hush.p12' }, /tls\.pfx must be the file's bytes/],
    [{ ca: Promise.resolve(ca) }, /tls\.ca must be a PEM file's contents/],
    [{ ca: '' }, /tls\.ca is empty/],
    [{ ca: Buffer.from('<html>hush</html>') }, /tls\.ca holds no certificate, in PEM or DER/],
    [{ cert: client.key, key: client.cert }, /tls\.cert holds no certificate/],
    [{ cert: client.cert }, /needs its private key/],
    [{ key: client.key }, /needs its certificate/],
  ])('that cannot work are refused before any connection (%#)', async (tls, words) => {
    const server = await serve('mqtts', echo);
    expect(platform.unsupported(targetFor(server.url, { tls }))).toMatch(words);
    const { message } = await failureOf(server.url, { tls });
    expect(message).toMatch(words);
    expect(message).not.toMatch(/hush/);
    expect(server.sockets).toEqual([]);
  });

  test('with a wrong passphrase are explained also when it happens to decrypt to valid padding', async () => {
    const errorFor = (passphrase) => {
      try {
        return createSecureContext({ key: encryptedKey, passphrase });
      } catch ({ code }) {
        return code;
      }
    };
    let passphrase = '0';
    while (errorFor(passphrase) === 'ERR_OSSL_BAD_DECRYPT') passphrase = String(Number(passphrase) + 1);
    const server = await serve('mqtts', echo);
    const error = await failureOf(server.url, { tls: { cert: client.cert, key: encryptedKey, passphrase } });
    expect(error.message).toMatch(/passphrase is missing or wrong/);
  });

  test.each([
    [{ cert: client.cert, key: serverIdentity.key }, /not the key of tls\.cert/],
    [{ cert: client.cert, key: encryptedKey }, /passphrase is missing or wrong/],
    [{ cert: client.cert, key: encryptedKey, passphrase: 'hush' }, /passphrase is missing or wrong/],
    [{ cert: client.cert, key: encryptedKey, passphrase: 987_654_321 }, /passphrase.* must be of type string/],
  ])('that OpenSSL refuses are explained without showing a secret (%#)', async (tls, words) => {
    const server = await serve('mqtts', echo);
    const error = await failureOf(server.url, { tls });
    expect(error.message).toMatch(words);
    expect(inspect(error, { depth: null })).not.toMatch(/hush|987654321|BEGIN/);
    await until(() => server.sockets[0]?.destroyed);
  });
});

describe('connections with the same TLS options', () => {
  test('share one context, and read a trusted chain no more often than Node does', async () => {
    const { port } = await serve('mqtts', echo);
    const made = jest.spyOn(nodeTls, 'createSecureContext');
    const read = jest.spyOn(nodeTls.TLSSocket.prototype, 'getPeerCertificate');
    const fleet = authority.issue('fleet');
    const options = () => ({ tls: { ca: Buffer.from(ca), ...fleet } });
    await Promise.all([1, 2, 3].map(() => openLink(`mqtts://127.0.0.1:${port}`, options())));
    const counts = [made.mock.calls.length, read.mock.calls.length];
    jest.restoreAllMocks();
    expect(counts).toEqual([1, 3]);
  });

  test('lend neither their identity nor their trust to a connection with others', async () => {
    for (const name of ['one', 'two']) {
      const peer = await seenBy(mutual, '127.0.0.1', { ca, ...authority.issue(name) });
      expect(peer.getPeerCertificate().subject.CN).toBe(name);
    }
    const { port } = await serve('mqtts', echo);
    const file = Buffer.alloc(2000, ' ');
    file.write(ca);
    await openLink(`mqtts://127.0.0.1:${port}`, { tls: { ca: file } });
    file.fill(' ').write(createAuthority('Another').cert);
    expect((await failureOf(`mqtts://127.0.0.1:${port}`, { tls: { ca: file } })).message).toContain('not signed');
  });
});
