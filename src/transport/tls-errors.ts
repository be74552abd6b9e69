/** What an error of TLS means, and which advice is left, given the options that the socket was made with. */
import { advised } from '../base/advice.js';
import type { TlsOptions } from '../base/network-options.js';
import { NETWORK_ADVICE as ADVICE } from './advice.js';

const REFUSED = 'the broker refused the client certificate';
const NOT_TLS = advised('the port does not speak TLS', ADVICE.plainScheme, ADVICE.tlsPort);
export const WRONG_PASSPHRASE = advised(
  'tls.key is encrypted, and its passphrase is missing or wrong',
  ADVICE.rightPassphrase,
);

/** By OpenSSL's code, without its prefix. */
const WORDS = new Map<string, string | ((tls: TlsOptions) => string)>(
  Object.entries({
    WRONG_VERSION_NUMBER: NOT_TLS,
    PACKET_LENGTH_TOO_LONG: NOT_TLS,
    UNSUPPORTED_PROTOCOL: noCommonVersion,
    ALERT_PROTOCOL_VERSION: noCommonVersion,
    NO_PROTOCOLS_AVAILABLE: noCommonVersion,
    LEGACY_SIGALG_DISALLOWED_OR_UNSUPPORTED: weakHandshake,
    WRONG_SIGNATURE_TYPE: weakHandshake,
    DH_KEY_TOO_SMALL: weakHandshake,
    UNSAFE_LEGACY_RENEGOTIATION_DISABLED: advised(
      'the broker lacks safe TLS renegotiation (RFC 5746)',
      ADVICE.allowRenegotiation,
    ),

    CERT_HAS_EXPIRED: advised("the broker's certificate has expired", ADVICE.renewBroker),
    CERT_NOT_YET_VALID: advised("the broker's certificate is not valid yet", ADVICE.checkClock),
    CERT_REVOKED: advised("the broker's certificate has been revoked", ADVICE.replaceBroker),

    ALERT_CERTIFICATE_REQUIRED: (tls: TlsOptions) =>
      advised('the broker got no client certificate that it can use', certificateAdvice(tls)),
    ALERT_UNKNOWN_CA: advised(REFUSED, ADVICE.trustedCertificate),
    ALERT_CERTIFICATE_UNKNOWN: advised(REFUSED, ADVICE.trustedCertificate),
    ALERT_BAD_CERTIFICATE: (tls: TlsOptions) =>
      advised(hasCertificate(tls) ? REFUSED : 'the broker got no client certificate', certificateAdvice(tls)),
    ALERT_CERTIFICATE_EXPIRED: advised(`${REFUSED}: it has expired`, ADVICE.replaceCertificate),
    ALERT_CERTIFICATE_REVOKED: advised(`${REFUSED}: it has been revoked`, ADVICE.replaceCertificate),
    ALERT_UNSUPPORTED_CERTIFICATE: advised(`${REFUSED}: it is not meant for clients`, ADVICE.replaceCertificate),
    ALERT_HANDSHAKE_FAILURE: (tls: TlsOptions) =>
      advised(
        'the broker refused the TLS handshake',
        certificateAdvice(tls),
        ADVICE.otherServername,
        (tls.ciphers ?? 'DEFAULT').startsWith('DEFAULT') ? weakAdvice(tls) : ADVICE.noCiphers,
      ),
    ALERT_NO_APPLICATION_PROTOCOL: advised('the broker accepts none of tls.ALPNProtocols', ADVICE.otherAlpn),
    UNRECOGNIZED_NAME: advised('the broker does not serve this host name', ADVICE.otherServername),

    CA_MD_TOO_WEAK: (tls: TlsOptions) => weakCertificate('is signed with a weak digest, such as SHA-1', tls),
    EE_KEY_TOO_SMALL: (tls: TlsOptions) => weakCertificate('has a key that is too short', tls),
    CA_KEY_TOO_SMALL: (tls: TlsOptions) => weakCertificate('has an issuer whose key is too short', tls),
    KEY_VALUES_MISMATCH: advised('tls.key is not the key of tls.cert', ADVICE.matchingKey),
    BAD_DECRYPT: WRONG_PASSPHRASE,
    BAD_PASSWORD_READ: WRONG_PASSPHRASE,
  }),
);

/** Undefined for an error that is not of TLS, or has no words here. */
export function tlsInWords(code: string, error: unknown, tls: TlsOptions): string | undefined {
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return wrongName(error as NameMismatch);
  // Node has no code for these verdicts on the broker's chain.
  if (code === 'UNSPECIFIED' && (error as Error).message.includes('too weak')) {
    const cause = `the broker's certificate is refused: ${(error as Error).message}`;
    return advised(cause, ADVICE.strengthenBroker, weakAdvice(tls));
  }
  // The prefix of an alert's code differs between versions of OpenSSL.
  const words = WORDS.get(code.replace(/^ERR_O?SSL_((SSLV3|SSL\/TLS|TLSV13?|X509|EVP|PEM)_)?/, ''));
  return typeof words === 'function' ? words(tls) : words;
}

export function certificateAdvice(tls: TlsOptions): string {
  return hasCertificate(tls) ? ADVICE.trustedCertificate : ADVICE.giveCertificate;
}

/** A context cannot be looked into, and is taken to hold one. */
function hasCertificate({ cert, pfx, clientCertEngine, secureContext }: TlsOptions): boolean {
  return Boolean(cert ?? pfx ?? clientCertEngine ?? secureContext);
}

function weakAdvice({ ciphers }: TlsOptions): string | false {
  return !ciphers?.includes('SECLEVEL=0') && ADVICE.allowWeakTls;
}

/** OpenSSL 3 speaks TLS 1.0 and 1.1 only at security level 0, so `minVersion` alone is no cure. */
function noCommonVersion(tls: TlsOptions): string {
  const { minVersion, maxVersion = 'TLSv1.3' } = tls;
  const cause = 'the broker and the client share no TLS version';
  if (minVersion === 'TLSv1.3') return advised(cause, ADVICE.noMinVersion);
  const isCapped = maxVersion !== 'TLSv1.3';
  return advised(cause, isCapped && ADVICE.noMaxVersion, minVersion !== 'TLSv1' && ADVICE.allowOldTls, weakAdvice(tls));
}

function weakHandshake(tls: TlsOptions): string {
  return advised("the broker's TLS handshake is too weak for OpenSSL", weakAdvice(tls));
}

function weakCertificate(fault: string, tls: TlsOptions): string {
  return advised(`the client certificate ${fault}`, ADVICE.strengthenCertificate, weakAdvice(tls));
}

interface NameMismatch {
  host?: string;
  cert?: { subjectaltname?: string; subject?: { CN?: string } };
}

function wrongName({ host = 'this host', cert }: NameMismatch): string {
  const commonName = cert?.subject?.CN ?? '';
  const altNames = cert?.subjectaltname;
  const isAddress = /^[\d.]+$|:/.test(host);
  if (commonName === host) {
    const cause = `the broker's certificate has ${host} only as its common name, which does not count`;
    return isAddress
      ? advised(cause, ADVICE.addIpEntry)
      : advised(`${cause} beside ${listed(altNames)}`, ADVICE.listedName);
  }
  const cause = `the broker's certificate is for another name (${listed(altNames ?? `CN=${commonName}`)}), not for ${host}`;
  return advised(cause, ADVICE.listedName, isAddress && ADVICE.addIpEntry);
}

function listed(names = ''): string {
  return names.slice(0, 300);
}
