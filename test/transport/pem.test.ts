import { execFileSync } from 'node:child_process';
import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { readPem } from '../../src/transport/pem.js';
import { describeIfFound, onPath, scratchFolder, writeFiles } from '../package/tools.js';
import { certificates, createAuthority } from '../support/certificates.js';
import { SEEDED } from '../wire/arbitraries.js';
import { echo, failureOf, openLink, serve, until } from './links.js';
import { derOf, SAVED_FORMS } from './pem-forms.js';

const { ca, client } = certificates();
const other = createAuthority('Other').cert;
const withoutLine = (pem, index) => pem.split('\n').toSpliced(index, 1).join('\n');

async function clientSeenWith(tls) {
  let peer;
  const { url } = await serve('mqtts', (socket) => (peer = socket), { ca, requestCert: true });
  await openLink(url, { tls });
  await until(() => peer);
  return peer.getPeerCertificate().subject.CN;
}

describe('certificates and keys', () => {
  test.each(SAVED_FORMS)('that are %s connect', async (_, save) => {
    expect(await clientSeenWith({ ca: save(ca), cert: save(client.cert), key: save(client.key) })).toBe('client');
  });

  test.each([
    ['with no break between them', other.trim() + ca],
    ['as DER', Buffer.concat([other, ca].map(derOf))],
    ['behind a damaged one', withoutLine(other, 2) + ca],
    ['behind one that has lost its end', other.slice(0, 200) + ca],
  ])('may be joined %s', async (_, joined) => {
    expect(await clientSeenWith({ ...client, ca: joined })).toBe('client');
  });

  test.each([
    ['pkcs8', 'aes-128-cbc'],
    ['sec1', 'aes-128-cbc'],
    ['sec1', 'des-ede3-cbc'],
  ])('that are encrypted, as %s with %s, may have lost their line breaks', async (type, cipher) => {
    const locked = createPrivateKey(client.key).export({ type, format: 'pem', cipher, passphrase: 'tulip' });
    for (const lineEnd of [' ', '\\n', '']) {
      const key = [{ pem: locked.replaceAll('\n', lineEnd), passphrase: 'tulip' }];
      expect(await clientSeenWith({ ca, cert: client.cert, key })).toBe('client');
    }
  });

  test.each([
    ['rsa', 'pkcs1'],
    ['rsa', 'pkcs8'],
    ['ec', 'sec1'],
    ['ed25519', 'pkcs8'],
  ])('in DER get the label of their kind: %s as %s', (algorithm, type) => {
    const { privateKey } = generateKeyPairSync(algorithm, { modulusLength: 1024, namedCurve: 'P-256' });
    const { blocks } = readPem(privateKey.export({ type, format: 'der' }), 'private key');
    expect(blocks).toEqual([privateKey.export({ type, format: 'pem' })]);
  });

  test("of all Node's own authorities are read as they are, from PEM and from DER", () => {
    const wanted = rootCertificates.map(derOf);
    for (const file of [rootCertificates.join(''), Buffer.concat(wanted)]) {
      expect(readPem(file, 'certificate').blocks.map(derOf)).toEqual(wanted);
    }
  });

  test('are never found in what is cut short, and no bytes make the reader throw', () => {
    for (const whole of [Buffer.from(ca.replace(/=*\n-----END[^]*/, '')), derOf(ca)]) {
      for (let length = 0; length < whole.length; length++) {
        expect(readPem(whole.subarray(0, length), 'certificate').blocks).toEqual([]);
      }
    }
    const bytes = fc.array(fc.constantFrom(0, 1, 2, 3, 4, 0x30, 0x80, 0x81, 0x84, 0xff), { maxLength: 30 });
    fc.assert(
      fc.property(bytes, (content) => void readPem(Uint8Array.from(content), 'certificate')),
      { ...SEEDED, numRuns: 2000 },
    );
  });

  test.each([
    ['a lost line', { ca: withoutLine(ca, 2) }, /tls\.ca holds a damaged certificate/],
    ['a lost line among several', { ca: [other, withoutLine(ca, 2)] }, /tls\.ca holds a damaged certificate/],
    ['a changed character', { ca: ca.replace(/(?<=\n.{16})./, '/') }, /tls\.ca holds a damaged certificate/],
    ['a cut certificate', { ca, ...client, cert: client.cert.slice(0, 300) }, /tls\.cert holds a damaged certificate/],
    ['a cut key', { ca, ...client, key: withoutLine(client.key, 2) }, /tls\.key holds a damaged private key/],
    ['DER that was read as text', { ca: derOf(ca).toString() }, /tls\.ca is DER that was read as text/],
  ])('with %s are blamed, and not the broker', async (_, tls, words) => {
    expect((await failureOf((await serve('mqtts', echo)).url, { tls })).message).toMatch(words);
  });
});

describeIfFound(onPath('openssl'), 'openssl', 'a chain of three', () => {
  let folder;
  const read = (name) => readFileSync(join(folder, name));
  const chain = (...names) => names.map((name) => read(`${name}.crt`)).join('');
  const brokerSending = async (...names) =>
    (await serve('mqtts', echo, { key: read('broker.key'), cert: chain(...names) })).url;

  beforeAll(() => {
    folder = scratchFolder();
    const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd: folder, stdio: 'pipe' });
    const issue = (name, more = '') =>
      openssl(`req -x509 -newkey ed25519 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt${more}`);
    issue('root');
    issue('middle', ' -CA root.crt -CAkey root.key');
    issue('broker', ' -CA middle.crt -CAkey middle.key -addext subjectAltName=IP:127.0.0.1');
    openssl('pkcs12 -export -in broker.crt -inkey broker.key -passout pass:x -out broker.p12');
    writeFiles(folder, { 'ca.conf': '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ndefault_md=default\n', index: '' });
    const as = (name) => `ca -config ca.conf -cert ${name}.crt -keyfile ${name}.key`;
    openssl(`${as('root')} -gencrl -crldays 1 -out root.crl`);
    openssl(`${as('middle')} -revoke broker.crt`);
    openssl(`${as('middle')} -gencrl -crldays 1 -out middle.crl`);
  });
  afterAll(() => rmSync(folder, { recursive: true }));

  test.each([
    [
      ['broker', 'middle'],
      ['middle'],
      /holds an intermediate certificate.*not its root, "root"\. Add that certificate to tls\.ca/,
    ],
    [['broker'], ['middle'], /holds an intermediate certificate.*not its root/],
    [['broker'], ['root'], /an intermediate certificate is missing.*"middle" issued.*have the broker send it/],
    [['broker', 'middle'], [], /its chain leads to "root"\. Add that certificate to tls\.ca/],
    [['broker', 'middle', 'root'], [], /its chain leads to "root"/],
  ])('of which the broker sends %j and tls.ca holds %j has its missing link named', async (sent, held, words) => {
    const tls = { ca: other + chain(...held) };
    expect((await failureOf(await brokerSending(...sent), { tls })).message).toMatch(words);
  });

  test('is trusted once either advice is followed', async () => {
    const sent = await openLink(await brokerSending('broker', 'middle'), { tls: { ca: chain('root') } });
    const held = await openLink(await brokerSending('broker'), { tls: { ca: chain('middle', 'root') } });
    for (const { outcomes } of [sent, held]) expect(outcomes.tls).toMatch(/certificate verified/);
  });

  test('is refused by a list of revocations, in DER or behind another', async () => {
    const lists = ['root.crl', 'middle.crl'].map((name) => read(name).toString());
    const url = await brokerSending('broker', 'middle');
    for (const crl of [lists.map(derOf), lists.join('')]) {
      expect((await failureOf(url, { tls: { ca: chain('root'), crl } })).message).toMatch(/has been revoked/);
    }
  });

  test('in a PKCS #12 file is sent to the option that takes it', async () => {
    const tls = { cert: read('broker.p12'), key: read('broker.p12') };
    expect((await failureOf(await brokerSending('broker'), { tls })).message).toMatch(/PKCS #12.*tls\.pfx/);
  });
});
