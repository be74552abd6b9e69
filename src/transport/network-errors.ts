import { messageOf } from '../base/error.js';

const NO_ROUTE = 'no route to the host. Check the network and the address';
const NO_SUCH_HOST = 'no such host. Check the name in the broker URL';
const NOT_TLS =
  'the port does not speak TLS. Use mqtt:// or ws:// for it, or the TLS port (often 8883, or 443 for wss://)';
const CLIENT_CERTIFICATE_REFUSED = 'the broker refused the client certificate';
const NO_COMMON_VERSION = 'the broker and the client share no TLS version. Check tls.minVersion and tls.maxVersion';
export const WRONG_PASSPHRASE = 'tls.key is encrypted, and tls.passphrase is missing or wrong';

const WORDS = new Map<string, string>(
  Object.entries({
    ENOTFOUND: NO_SUCH_HOST,
    ENODATA: NO_SUCH_HOST,
    EAI_AGAIN: 'the host name could not be looked up. Check the name, the network and its DNS server',
    ECONNREFUSED: 'connection refused. Check that the broker is running and listens there',
    ECONNRESET: 'the connection was reset by the broker or the network',
    EPIPE: 'the connection was closed by the broker or the network',
    ETIMEDOUT: 'the network timed out. The host may be down, or a firewall may drop its packets',
    EHOSTUNREACH: NO_ROUTE,
    ENETUNREACH: NO_ROUTE,
    EADDRNOTAVAIL: 'this machine has no address or free port to reach the host from',
    EACCES: "permission denied. Check the firewall, or the socket file's owner and mode",
    ENOENT: 'no such socket file. Check the path, and that the broker is running',
    EMFILE: 'this process has too many open files. Raise its limit (ulimit -n)',

    WRONG_VERSION_NUMBER: NOT_TLS,
    PACKET_LENGTH_TOO_LONG: NOT_TLS,
    UNSUPPORTED_PROTOCOL: NO_COMMON_VERSION,
    CERT_HAS_EXPIRED: "the broker's certificate has expired. Renew it, or correct this machine's clock",
    CERT_NOT_YET_VALID: "the broker's certificate is not valid yet. Check this machine's clock",
    CERT_REVOKED: "the broker's certificate has been revoked",

    ALERT_CERTIFICATE_REQUIRED: 'the broker requires a client certificate. Pass tls.cert and tls.key',
    ALERT_UNKNOWN_CA: `${CLIENT_CERTIFICATE_REFUSED}: it does not trust the authority that signed tls.cert, or tls.cert lacks an intermediate certificate`,
    ALERT_CERTIFICATE_EXPIRED: `${CLIENT_CERTIFICATE_REFUSED}: tls.cert has expired`,
    ALERT_CERTIFICATE_REVOKED: `${CLIENT_CERTIFICATE_REFUSED}: tls.cert has been revoked`,
    ALERT_BAD_CERTIFICATE: `${CLIENT_CERTIFICATE_REFUSED}, or got none. Check tls.cert and tls.key`,
    ALERT_CERTIFICATE_UNKNOWN: `${CLIENT_CERTIFICATE_REFUSED}. Check tls.cert`,
    ALERT_UNSUPPORTED_CERTIFICATE: `${CLIENT_CERTIFICATE_REFUSED}: tls.cert is not meant for clients`,
    ALERT_HANDSHAKE_FAILURE:
      'the broker refused the TLS handshake. It may require a client certificate (tls.cert and tls.key), ' +
      'another tls.servername or other ciphers',
    ALERT_PROTOCOL_VERSION: NO_COMMON_VERSION,
    ALERT_NO_APPLICATION_PROTOCOL: 'the broker accepts none of tls.ALPNProtocols',
    UNRECOGNIZED_NAME: "the broker does not serve this host name. Check the URL's host, or set tls.servername",

    KEY_VALUES_MISMATCH: 'tls.key is not the key of tls.cert',
    BAD_DECRYPT: WRONG_PASSPHRASE,
    BAD_PASSWORD_READ: WRONG_PASSPHRASE,
  }),
);

export function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** Whether the peer dropped the link with no word of why. */
export function isHangUp(error: unknown): boolean {
  return ['ECONNRESET', 'EPIPE'].includes(codeOf(error));
}

/** What an error of Node or OpenSSL means, and its likely cure. */
export function inWords(error: unknown): string {
  const code = codeOf(error);
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return wrongName(error as NameMismatch);
  // The prefix of an alert's code differs between versions of OpenSSL.
  const key = code.replace(/^ERR_O?SSL_((SSLV3|SSL\/TLS|TLSV13?|X509|EVP|PEM)_)?/, '');
  return WORDS.get(key) ?? plainMessage(error);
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

interface NameMismatch {
  host?: string;
  cert?: { subjectaltname?: string; subject?: { CN?: string } };
}

function wrongName({ host = 'this host', cert }: NameMismatch): string {
  const listed = (cert?.subjectaltname ?? `CN=${cert?.subject?.CN ?? ''}`).slice(0, 300);
  return `the broker's certificate is for another name (${listed}), not for ${host}. Use a name that it lists, or set tls.servername`;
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
export const HUNG_UP_AFTER_TLS =
  'the broker closed the connection right after the TLS handshake. ' +
  'It may require a client certificate that it trusts (tls.cert and tls.key)';
