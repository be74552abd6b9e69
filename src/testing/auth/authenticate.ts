import { createHash, timingSafeEqual } from 'node:crypto';
import { quoted } from '../../base/text.js';
import { PacketError } from '../../wire/packet-error.js';
import type { ConnectPacket } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Certificate } from '../tls.js';
import { normalName } from './check-config.js';
import type { AuthConfig, AuthUser } from './config.js';
import { UNRESTRICTED, userOf, type User } from './rules.js';

/** Says who a client is, or throws a `PacketError` with the code for its CONNACK. */
export type Authenticate = (connect: ConnectPacket, certificate: Certificate | undefined) => User;

export function withoutAuthFile(needsCertificate: boolean): Authenticate {
  return (_connect, certificate) => {
    refuseUntrusted(certificate);
    if (needsCertificate && !certificate) throw notAuthorized('the broker requires a client certificate');
    return UNRESTRICTED;
  };
}

export function withAuthFile(config: Required<AuthConfig>): Authenticate {
  const entries = new Map(config.authentication.map((entry) => [entry.name, entry]));
  const find = (name: string | undefined): AuthUser | undefined => entries.get(normalName(name ?? ''));
  const anonymous = config.authentication.find(({ method }) => method === 'anonymous');
  const unauthenticated = config.authentication.find(({ method }) => method === 'unauthenticated');

  return ({ username, password }, certificate) => {
    refuseUntrusted(certificate);
    const holder = find(certificate?.name);
    const claimed = find(username);
    let entry: AuthUser | undefined;
    if (holder?.method === 'client_cert') entry = holder;
    else if (username !== undefined) entry = passwordFits(claimed, password) ? claimed : undefined;
    else if (!certificate) entry = anonymous;
    entry ??= unauthenticated;
    if (entry) return userOf(entry.name, config);

    if (username !== undefined) {
      throw new PacketError(ReasonCode.BadUserNameOrPassword, `unknown user or wrong password for ${quoted(username)}`);
    }
    if (!certificate) throw notAuthorized('it gave no user name, and anonymous clients are not allowed');
    throw notAuthorized(`no user has a certificate made out to ${quoted(certificate.name ?? '')}`);
  };
}

function refuseUntrusted(
  certificate: Certificate | undefined,
): asserts certificate is Extract<Certificate, { trusted: true }> | undefined {
  if (certificate?.trusted === false) throw notAuthorized(`its certificate is not trusted (${certificate.problem})`);
}

/** Every path hashes twice and compares 32 bytes, so the time taken gives away neither a secret nor its length. */
function passwordFits(entry: AuthUser | undefined, password: Uint8Array | undefined): boolean {
  const hashed = entry?.method === 'sha256' ? entry : undefined;
  const plain = entry?.method === 'plain_password' ? entry : undefined;
  const ofPlain = sha256('', plain?.password ?? '');
  const expected = hashed ? Buffer.from(hashed.digest, 'hex') : ofPlain;
  const equal = timingSafeEqual(sha256(hashed?.salt ?? '', password ?? ''), expected);
  return equal && password !== undefined && (hashed ?? plain) !== undefined;
}

function sha256(salt: string, password: string | Uint8Array): Buffer {
  return createHash('sha256').update(salt).update(password).digest();
}

function notAuthorized(why: string): PacketError {
  return new PacketError(ReasonCode.NotAuthorized, why);
}
