import { generateKeyPairSync, randomBytes, sign, type KeyObject } from 'node:crypto';
import { isIPv4 } from 'node:net';

/** A certificate and its private key, in PEM. It can be spread into TLS options. */
export interface Identity {
  cert: string;
  key: string;
}

export interface CertificateOptions {
  /** Host names and IPv4 addresses that it is valid for. */
  names?: string[];
  notBefore?: Date;
  notAfter?: Date;
}

export interface Authority {
  cert: string;
  issue(commonName: string, options?: CertificateOptions): Identity;
}

export interface Certificates {
  /** The authority's certificate, which signed the other two. */
  ca: string;
  /** Valid for `localhost` and `127.0.0.1`. */
  server: Identity;
  /** Its common name is `client`. */
  client: Identity;
  authority: Authority;
}

interface Party {
  name: string;
  publicKey: KeyObject;
  privateKey: KeyObject;
}

export const LOOPBACK_NAMES = ['localhost', '127.0.0.1'];
const DAY_MS = 86_400_000;

let shared: Certificates | undefined;

/** One set for each test file. Node cannot issue certificates, so they are encoded here and no `openssl` is needed. */
export function certificates(): Certificates {
  if (shared) return shared;
  const authority = createAuthority('Test authority');
  const server = authority.issue('localhost', { names: LOOPBACK_NAMES });
  return (shared = { ca: authority.cert, server, client: authority.issue('client'), authority });
}

export function createAuthority(commonName: string): Authority {
  const issuer = createParty(commonName);
  return {
    cert: certify(issuer, issuer, {}, true).cert,
    issue: (name, options = {}) => certify(createParty(name), issuer, options, false),
  };
}

export function selfSigned(commonName: string, options: CertificateOptions = {}): Identity {
  const party = createParty(commonName);
  return certify(party, party, options, false);
}

function createParty(name: string): Party {
  return { name, ...generateKeyPairSync('ec', { namedCurve: 'P-256' }) };
}

/** An X.509 version 3 certificate, laid out as in RFC 5280, section 4.1. */
function certify(subject: Party, issuer: Party, options: CertificateOptions, isAuthority: boolean): Identity {
  const { names = [], notBefore = daysFromNow(-2), notAfter = daysFromNow(30) } = options;
  const yes = der(0x01, Buffer.of(0xff));
  const basicConstraints = sequence(oid('551d13'), yes, der(0x04, isAuthority ? sequence(yes) : sequence()));
  const altNames = names.length > 0 ? [sequence(oid('551d11'), der(0x04, sequence(...names.map(altName))))] : [];
  const ecdsaWithSha256 = sequence(oid('2a8648ce3d040302'));

  const body = sequence(
    der(0xa0, integer(Buffer.of(2))),
    integer(Buffer.concat([Buffer.of(1), randomBytes(8)])),
    ecdsaWithSha256,
    distinguishedName(issuer.name),
    sequence(time(notBefore), time(notAfter)),
    distinguishedName(subject.name),
    subject.publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(basicConstraints, ...altNames)),
  );
  const signature = der(0x03, Buffer.of(0), sign('sha256', body, issuer.privateKey));
  const lines = sequence(body, ecdsaWithSha256, signature)
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return {
    cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`,
    key: subject.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
  };
}

export function daysFromNow(days: number): Date {
  return new Date(Date.now() + days * DAY_MS);
}

function der(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const size = content.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.of(tag, ...length), content]);
}

function sequence(...parts: Buffer[]): Buffer {
  return der(0x30, ...parts);
}

function integer(bytes: Buffer): Buffer {
  return der(0x02, bytes);
}

function oid(hex: string): Buffer {
  return der(0x06, Buffer.from(hex, 'hex'));
}

function distinguishedName(commonName: string): Buffer {
  return sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from(commonName)))));
}

function altName(name: string): Buffer {
  return isIPv4(name) ? der(0x87, Buffer.from(name.split('.').map(Number))) : der(0x82, Buffer.from(name));
}

function time(date: Date): Buffer {
  const digits = date.toISOString().replace(/[-:T]|\.\d+/g, '');
  return date.getUTCFullYear() < 2050 ? der(0x17, Buffer.from(digits.slice(2))) : der(0x18, Buffer.from(digits));
}
