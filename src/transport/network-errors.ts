import { advised } from '../base/advice.js';
import { messageOf } from '../base/error.js';
import type { TlsOptions } from '../base/network-options.js';
import { NETWORK_ADVICE as ADVICE } from './advice.js';
import { certificateAdvice, tlsInWords } from './tls-errors.js';

const NO_ROUTE = advised('no route to the host', ADVICE.checkRoute);
const NO_SUCH_HOST = advised('no such host', ADVICE.checkName);
const HUNG_UP = 'the broker closed the connection right after the TLS handshake';

const WORDS = new Map<string, string>(
  Object.entries({
    ENOTFOUND: NO_SUCH_HOST,
    ENODATA: NO_SUCH_HOST,
    EAI_AGAIN: advised('the host name could not be looked up', ADVICE.checkDns),
    ECONNREFUSED: advised('connection refused', ADVICE.startBroker),
    ECONNRESET: 'the connection was reset by the broker or the network',
    EPIPE: 'the connection was closed by the broker or the network',
    ETIMEDOUT: advised('the network timed out', ADVICE.checkRoute),
    EHOSTUNREACH: NO_ROUTE,
    ENETUNREACH: NO_ROUTE,
    EADDRNOTAVAIL: 'this machine has no address or free port to reach the host from',
    EACCES: advised('permission denied', ADVICE.checkPermission),
    ENOENT: advised('no such socket file', ADVICE.checkSocketPath),
    EMFILE: advised('this process has too many open files', ADVICE.raiseFileLimit),
  }),
);

/** The options behind each TLS socket and each of its errors. TLS 1.3 reports a refused certificate after the handshake. */
export const tlsOptionsOf = new WeakMap<object, TlsOptions>();

export function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** Whether the peer dropped the link with no word of why. */
export function isHangUp(error: unknown): boolean {
  return ['ECONNRESET', 'EPIPE'].includes(codeOf(error));
}

/** What an error of Node or OpenSSL means, and its likely cure. */
export function inWords(error: unknown, tls: TlsOptions = tlsOptionsOf.get(error as object) ?? {}): string {
  const code = codeOf(error);
  return WORDS.get(code) ?? tlsInWords(code, error, tls) ?? plainMessage(error);
}

/**
 * An error in words. Its `cause` is a copy with only the message and the code, because the original can carry
 * the bytes that were exchanged, and so a token.
 */
export function explained(error: unknown, words: string = inWords(error)): Error {
  const code = codeOf(error);
  const cause = Object.assign(new Error(plainMessage(error)), code === '' ? {} : { code });
  return new Error(words, { cause });
}

function plainMessage(error: unknown): string {
  const { library, reason } = (error ?? {}) as { library?: unknown; reason?: unknown };
  if (library !== undefined && typeof reason === 'string') return `TLS error: ${reason}`;
  // Node quotes a value of the wrong type, which may be a passphrase.
  return messageOf(error)
    .replace(/\.? Received .*/s, '')
    .trim();
}

/** TLS 1.3 judges the client's certificate after the handshake, and many brokers then hang up without an alert. */
export function hungUpAfterTls(socket: object): string {
  return advised(HUNG_UP, certificateAdvice(tlsOptionsOf.get(socket) ?? {}));
}

/** The same where the socket is not at hand, in words that hold with a client certificate and without. */
export const HUNG_UP_AFTER_TLS = `${HUNG_UP}. It may require a client certificate that it trusts`;
