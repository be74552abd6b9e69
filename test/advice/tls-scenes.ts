import { execFileSync } from 'node:child_process';
import { constants, createPrivateKey } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { file, folder } from '../cli/command.js';
import {
  certificates,
  createAuthority,
  daysFromNow,
  LOOPBACK_NAMES as names,
  selfSigned,
} from '../support/certificates.js';
import { withoutSafeRenegotiation } from './old-tls.js';
import type { Scene } from './scene.js';
import { alerting, answering, broker, openStage, overTls } from './stage.js';

const { ca, client, server, authority } = certificates();
const WEAK = 'DEFAULT@SECLEVEL=0';
const WEAK_FLAG = `--tls-cipher-list=${WEAK}`;
const mutual = { ca, requestCert: true };
const stranger = createAuthority('Stranger');
const own = selfSigned('own', { names });
const sound = { far: overTls() };
const tls10 = () => overTls({ minVersion: 'TLSv1', maxVersion: 'TLSv1', ciphers: WEAK });
const lockedKey = createPrivateKey(client.key).export({
  type: 'pkcs8',
  format: 'pem',
  cipher: 'aes-128-cbc',
  passphrase: 'a',
});

/** The client's side: it trusts the test authority unless `tls` says otherwise. */
const using = (tls = {}, flags = '') => ({
  options: { tls: { ca, ...tls } },
  flags: `--cafile ${file(tls.ca ?? ca)} ${flags}`,
});
const at = (far, tls = {}, flags = '') => ({ far, url: 'mqtts://127.0.0.1:PORT', ...using(tls, flags) });

/** Runs these lines in a new folder, and gives a reader of its files. */
function openssl(lines, files = {}) {
  const cwd = folder();
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(cwd, name), contents);
  for (const line of lines) execFileSync('openssl', line.split(' '), { cwd, stdio: 'pipe' });
  return (name) => readFileSync(join(cwd, name));
}

const EC = 'ec -pkeyopt ec_paramgen_curve:P-256';
const LEAF = '-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1';
const issue = (name, issuer, more = '', key = EC) =>
  `req -x509 -newkey ${key} -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt ${issuer && `-CA ${issuer}.crt -CAkey ${issuer}.key`} ${more}`
    .trim()
    .replace(/ +/g, ' ');
const identity = (read, name) => ({ cert: read(`${name}.crt`), key: read(`${name}.key`) });

/** A scene whose fault and cure share the files that OpenSSL has made for it. */
function withFiles(lines, { fault, cure, ...scene }, files = {}): Scene {
  let read;
  return { ...scene, needsOpenssl: true, fault: () => fault((read = openssl(lines, files))), cure: () => cure(read) };
}

const CHAIN = [issue('root', ''), issue('middle', 'root'), issue('leaf', 'middle', LEAF)];
const wholeChain = (read) => overTls({ key: read('leaf.key'), cert: `${read('leaf.crt')}${read('middle.crt')}` });
const PFX = 'pkcs12 -export -in a.crt -inkey a.key -passout pass:a';
const CLIENT_FILES = { 'a.crt': client.cert, 'a.key': client.key };

/** Node 20 takes a key of 1,024 bits, and no Node takes one of 512. */
const WEAK_CERTIFICATES = [
  ['SHA-1', '-sha1', EC],
  ['a short key', '', 'rsa:512'],
].flatMap(([fault, digest, key]) => {
  const lines = [issue('root', ''), issue('old', 'root', `${LEAF} ${digest}`, key), issue('new', 'root', LEAF)];
  const asking = (read) => overTls({ ca: read('root.crt'), requestCert: true, ciphers: WEAK, maxVersion: 'TLSv1.2' });
  const oldClient = (read) => at(asking(read), identity(read, 'old'));
  const oldBroker = (read) =>
    at(overTls({ ...identity(read, 'old'), ciphers: WEAK, maxVersion: 'TLSv1.2' }), { ca: read('root.crt') });
  return [
    {
      name: `a client certificate with ${fault}, replaced`,
      advice: ['strengthenCertificate'],
      fault: oldClient,
      cure: (read) => using(identity(read, 'new')),
    },
    {
      name: `a client certificate with ${fault}, allowed`,
      advice: ['allowWeakTls'],
      fault: oldClient,
      cure: (read) => using({ ...identity(read, 'old'), ciphers: WEAK }),
    },
    {
      name: `a broker's certificate with ${fault}, replaced`,
      advice: ['strengthenBroker'],
      fault: oldBroker,
      cure: (read) => ({ far: overTls(identity(read, 'new')) }),
    },
    {
      name: `a broker's certificate with ${fault}, allowed`,
      advice: ['allowWeakTls'],
      fault: oldBroker,
      cure: (read) => using({ ca: read('root.crt'), ciphers: WEAK }),
    },
  ].map((scene) => withFiles(lines, scene));
});

/** The check of the files words its own advice. */
function badFile(name, says, given, cured): Scene {
  return {
    name,
    advice: [],
    says,
    fault: () => ({ ...at(overTls(mutual)), options: { tls: { ca, ...client, ...given } } }),
    cure: () => using({ ...client, ...cured }),
  };
}

export const TLS_SCENES: Scene[] = [
  {
    name: 'TLS at a plain port',
    advice: ['plainScheme'],
    fault: () => at(answering('')),
    cure: { far: broker(), url: 'mqtt://127.0.0.1:PORT', options: { tls: undefined } },
  },
  {
    name: 'TLS at a port that answers in plain text',
    advice: ['tlsPort'],
    fault: () => at(answering('HTTP/1.1 400 Bad Request\r\n\r\n')),
    cure: async () => ({ url: `mqtts://127.0.0.1:${(await openStage(overTls())).port}` }),
  },
  {
    name: 'a load balancer for TLS with no back end',
    advice: ['checkBackEnd'],
    fault: () => at((socket) => socket.destroy()),
    cure: sound,
  },
  {
    name: 'a broker of TLS 1.0',
    advice: ['allowOldTls', 'allowWeakTls'],
    never: ['noMaxVersion', 'noMinVersion'],
    fault: () => at(tls10()),
    cure: () => using({ minVersion: 'TLSv1', ciphers: WEAK }, `--tls-min-v1.0 ${WEAK_FLAG}`),
    command: 'doctor',
  },
  {
    name: 'a broker of TLS 1.0, with minVersion alone',
    advice: ['allowWeakTls'],
    never: ['allowOldTls'],
    fault: () => at(tls10(), { minVersion: 'TLSv1' }, '--tls-min-v1.0'),
    cure: () => using({ minVersion: 'TLSv1', ciphers: WEAK }, `--tls-min-v1.0 ${WEAK_FLAG}`),
    command: 'doctor',
  },
  {
    name: 'a broker of TLS 1.0, with ciphers alone',
    advice: ['allowOldTls'],
    never: ['allowWeakTls'],
    fault: () => at(tls10(), { ciphers: WEAK }, WEAK_FLAG),
    cure: () => using({ minVersion: 'TLSv1', ciphers: WEAK }, `--tls-min-v1.0 ${WEAK_FLAG}`),
    command: 'doctor',
  },
  {
    name: 'a minVersion that is too new',
    advice: ['noMinVersion'],
    never: ['allowWeakTls'],
    fault: () => at(overTls({ maxVersion: 'TLSv1.2' }), { minVersion: 'TLSv1.3' }, '--tls-min-v1.3'),
    cure: () => using(),
    command: 'doctor',
  },
  {
    name: 'a maxVersion that is too old',
    advice: ['noMaxVersion'],
    fault: () => at(overTls({ minVersion: 'TLSv1.3' }), { maxVersion: 'TLSv1.2' }, '--tls-max-v1.2'),
    cure: () => using(),
    command: 'doctor',
  },
  {
    name: 'ciphers that the broker lacks',
    advice: ['noCiphers'],
    fault: () => at(overTls({ maxVersion: 'TLSv1.2' }), { ciphers: 'AES128-SHA' }, '--tls-cipher-list=AES128-SHA'),
    cure: () => using(),
    command: 'doctor',
  },
  {
    name: 'no safe renegotiation, allowed',
    advice: ['allowRenegotiation'],
    fault: () => at(withoutSafeRenegotiation(broker())),
    cure: () => using({ secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT }),
  },
  {
    name: 'no safe renegotiation, updated',
    advice: ['allowRenegotiation'],
    fault: () => at(withoutSafeRenegotiation(broker())),
    cure: sound,
    command: 'doctor',
  },
  {
    name: 'another protocol by ALPN',
    advice: ['otherAlpn'],
    fault: () => at(overTls({ ALPNProtocols: ['mqtt'] }), { ALPNProtocols: ['h2'] }),
    cure: () => using({ ALPNProtocols: ['mqtt'] }),
  },
  {
    name: 'a broker that serves only its name',
    advice: ['otherServername'],
    fault: () =>
      at((socket) =>
        socket.once('readable', () => {
          const hello = socket.read();
          if (!hello) return;
          socket.unshift(hello);
          (hello.includes('localhost') ? overTls() : alerting(112))(socket);
        }),
      ),
    cure: { url: 'mqtts://localhost:PORT' },
    command: 'doctor',
  },

  {
    name: 'a certificate for another name',
    advice: ['listedName'],
    fault: () => at(overTls(authority.issue('a', { names: ['a.test'] }))),
    cure: () => using({ servername: 'a.test' }, '--insecure'),
    command: 'doctor',
  },
  {
    name: 'an address that is only the common name',
    advice: ['addIpEntry'],
    never: ['listedName'],
    fault: () => at(overTls(authority.issue('127.0.0.1'))),
    cure: { far: overTls(authority.issue('127.0.0.1', { names: ['127.0.0.1'] })) },
    command: 'doctor',
  },
  {
    name: 'an expired certificate',
    advice: ['renewBroker'],
    fault: () => at(overTls(authority.issue('a', { names, notAfter: daysFromNow(-1) }))),
    cure: sound,
  },
  // OpenSSL reads the system's clock, so the certificate's date moves in its place.
  {
    name: 'a certificate from the future',
    advice: ['checkClock'],
    fault: () => at(overTls(authority.issue('a', { names, notBefore: daysFromNow(1) }))),
    cure: sound,
  },
  withFiles(
    [
      issue('root', ''),
      issue('old', 'root', LEAF),
      issue('new', 'root', LEAF),
      'ca -config conf -cert root.crt -keyfile root.key -revoke old.crt',
      'ca -config conf -cert root.crt -keyfile root.key -gencrl -crldays 1 -out crl',
    ],
    {
      name: 'a revoked certificate',
      advice: ['replaceBroker'],
      fault: (read) => at(overTls(identity(read, 'old')), { ca: read('root.crt'), crl: read('crl') }),
      cure: (read) => ({ far: overTls(identity(read, 'new')) }),
    },
    { conf: '[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\n', index: '' },
  ),
  {
    name: 'a self-signed certificate',
    advice: ['trustItself'],
    never: ['addToCa'],
    fault: () => at(overTls(own), { ca: undefined }),
    cure: () => using({ ca: own.cert }),
  },
  {
    name: 'a self-signed certificate, and another ca',
    advice: ['addToCa'],
    never: ['trustItself'],
    fault: () => at(overTls(own)),
    cure: () => using({ ca: ca + own.cert }),
    command: 'doctor',
  },
  ...[server.cert, server.cert + ca].flatMap((cert, index): Scene[] => [
    {
      name: `an unknown authority (${index})`,
      advice: ['trustRoot'],
      never: ['addToCa'],
      fault: () => at(overTls({ cert }), { ca: undefined }),
      cure: () => using(),
    },
    {
      name: `an unknown authority, and another ca (${index})`,
      advice: ['addToCa'],
      never: ['trustRoot'],
      fault: () => at(overTls({ cert }), { ca: stranger.cert }),
      cure: () => using({ ca: stranger.cert + ca }),
    },
  ]),
  withFiles(CHAIN, {
    name: 'a ca with no root',
    advice: ['addToCa'],
    says: /its root, "root"/,
    fault: (read) => at(wholeChain(read), { ca: read('middle.crt') }),
    cure: (read) => using({ ca: `${read('middle.crt')}${read('root.crt')}` }),
  }),
  withFiles(CHAIN, {
    name: 'a chain with no intermediate',
    advice: ['sendChain'],
    fault: (read) => at(overTls(identity(read, 'leaf')), { ca: read('root.crt') }),
    cure: (read) => ({ far: wholeChain(read) }),
  }),
  {
    name: 'an authority that was made anew',
    advice: ['presentCa'],
    fault: () => at(overTls(), { ca: createAuthority('Test authority').cert }),
    cure: () => using(),
  },

  ...['TLSv1.2', 'TLSv1.3'].flatMap((maxVersion): Scene[] => [
    {
      name: `no client certificate on ${maxVersion}`,
      advice: ['giveCertificate'],
      never: ['trustedCertificate'],
      fault: () => at(overTls({ ...mutual, maxVersion })),
      cure: () => using(client),
    },
    {
      name: `a stranger's client certificate on ${maxVersion}`,
      advice: ['trustedCertificate'],
      never: ['giveCertificate'],
      fault: () => at(overTls({ ...mutual, maxVersion }), stranger.issue('a')),
      cure: { far: overTls({ ...mutual, maxVersion, ca: stranger.cert }) },
    },
  ]),
  {
    // Node's server hangs up where others send this alert.
    name: 'an expired client certificate',
    advice: ['replaceCertificate'],
    fault: () => at(alerting(45), authority.issue('a', { notAfter: daysFromNow(-1) })),
    cure: () => ({ far: overTls(mutual), ...using(client) }),
  },
  ...WEAK_CERTIFICATES,
  {
    name: 'the key of another certificate',
    advice: ['matchingKey'],
    fault: () => at(overTls(mutual), { ...client, key: server.key }),
    cure: () => using(client),
  },
  {
    name: 'an encrypted key',
    advice: ['rightPassphrase'],
    fault: () => at(overTls(mutual), { ...client, key: lockedKey }),
    cure: () => using({ ...client, key: lockedKey, passphrase: 'a' }),
  },
  withFiles(
    [`${PFX} -out new`],
    {
      name: 'a pfx with another passphrase',
      advice: ['rightPassphrase'],
      fault: (read) => at(overTls(mutual), { pfx: read('new'), passphrase: 'b' }),
      cure: (read) => using({ pfx: read('new'), passphrase: 'a' }),
    },
    CLIENT_FILES,
  ),
  withFiles(
    [`${PFX} -legacy -out old`, `${PFX} -out new`],
    {
      name: 'a pfx with a retired cipher',
      advice: ['exportPfx'],
      fault: (read) => at(overTls(mutual), { pfx: read('old'), passphrase: 'a' }),
      cure: (read) => using({ pfx: read('new'), passphrase: 'a' }),
    },
    CLIENT_FILES,
  ),
  badFile('a path for a ca', /Pass readFileSync\(path\)/, { ca: 'ca.pem' }, { ca: Buffer.from(ca) }),
  badFile('a damaged ca', /Copy it again/, { ca: ca.slice(0, 200) }, { ca }),
  badFile('a ca that is no certificate', /the right file/, { ca: Buffer.from('<html>') }, { ca }),
  badFile('a certificate with no key', /Pass tls\.key/, { key: undefined }, { key: client.key }),
  badFile('a key with no certificate', /Pass tls\.cert/, { cert: undefined }, { cert: client.cert }),
];
