import type { Hook } from './hook.js';

/** The contents of a PEM or DER file, as text or bytes. Not its path: read the file first. */
export type Pem = string | Uint8Array;

/** The main fields of the certificate that a broker presents. It is Node's `PeerCertificate`, and may be declared so. */
export interface BrokerCertificate {
  /** The names that it is valid for, such as `DNS:a.example, IP Address:10.0.0.1`. */
  subjectaltname?: string;
  /** Its SHA-256 digest, as hexadecimal bytes joined by colons. */
  fingerprint256: string;
  /** The whole certificate, in DER. */
  raw: Uint8Array;
}

/** Settings for `mqtts://` and `wss://` brokers, with the meanings that they have in Node's `tls.connect`. Node only. */
export interface TlsOptions {
  /** The authorities to trust, in place of those that Node trusts. */
  ca?: Pem | readonly Pem[] | undefined;
  /** The client's certificate, followed by any intermediate ones, for mutual TLS. */
  cert?: Pem | readonly Pem[] | undefined;
  /** The private key of `cert`. */
  key?: Pem | readonly (Pem | { pem: Pem; passphrase?: string | undefined })[] | undefined;
  /** The contents of a PKCS #12 file, in place of `cert` and `key`. */
  pfx?:
    | string
    | Uint8Array
    | readonly (string | Uint8Array | { buf: string | Uint8Array; passphrase?: string | undefined })[]
    | undefined;
  /** Decrypts `key` or `pfx`. */
  passphrase?: string | undefined;
  /** Lists of revoked certificates. */
  crl?: Pem | readonly Pem[] | undefined;
  /**
   * The name to ask for (SNI) and to expect in the certificate. By default it is the URL's host; an IP address is
   * checked against the certificate but not sent. `''` sends no name.
   */
  servername?: string | undefined;
  /** The protocols to offer by ALPN, such as `['x-amzn-mqtt-ca']` for AWS IoT Core on port 443. */
  ALPNProtocols?: readonly string[] | ArrayBufferView | undefined;
  /** `false` accepts any certificate, so that anyone on the path can pose as the broker. The default is `true`. */
  rejectUnauthorized?: boolean | undefined;
  /** Replaces the check of the broker's name, for example to pin a certificate. Return an error to refuse it. */
  checkServerIdentity?: Hook<[hostname: string, certificate: BrokerCertificate], Error | undefined> | undefined;
  /** Trusts an intermediate certificate in `ca` without its root. */
  allowPartialTrustChain?: boolean | undefined;
  /** The oldest TLS version to accept. Node's default is `'TLSv1.2'`. */
  minVersion?: 'TLSv1' | 'TLSv1.1' | 'TLSv1.2' | 'TLSv1.3' | undefined;
  /** The newest TLS version to offer. */
  maxVersion?: 'TLSv1' | 'TLSv1.1' | 'TLSv1.2' | 'TLSv1.3' | undefined;
  /** The cipher suites to offer, in OpenSSL's notation. */
  ciphers?: string | undefined;
  /** The signature algorithms to offer, joined by colons. */
  sigalgs?: string | undefined;
  /** The key agreement groups to offer, joined by colons. */
  ecdhCurve?: string | undefined;
  /** The smallest Diffie-Hellman parameter to accept, in bits. */
  minDHSize?: number | undefined;
  /** OpenSSL's `SSL_OP_*` flags, from `crypto.constants`. */
  secureOptions?: number | undefined;
  /** OpenSSL's older way to choose a version, such as `'TLSv1_2_method'`. Prefer `minVersion`. */
  secureProtocol?: string | undefined;
  /** The result of `tls.createSecureContext()`. It replaces `ca`, `cert` and `key`, and many clients can share it. */
  secureContext?: object | undefined;
  /** An earlier TLS session to resume. */
  session?: Uint8Array | undefined;
  /** Supplies a pre-shared key in place of certificates. It needs a PSK suite in `ciphers`. */
  pskCallback?: Hook<[hint: string | null], { psk: ArrayBufferView; identity: string } | null> | undefined;
  /** The OpenSSL engine that holds the client's certificate. */
  clientCertEngine?: string | undefined;
  /** The OpenSSL engine that holds the private key, such as a hardware module's. */
  privateKeyEngine?: string | undefined;
  /** The key's name in `privateKeyEngine`. */
  privateKeyIdentifier?: string | undefined;
  /** Prints every TLS record to stderr, for debugging. */
  enableTrace?: boolean | undefined;
}

/** @internal */
export const TLS_OPTION_NAMES: readonly string[] = /* @__PURE__ */ Object.keys({
  ca: true,
  cert: true,
  key: true,
  pfx: true,
  passphrase: true,
  crl: true,
  servername: true,
  ALPNProtocols: true,
  rejectUnauthorized: true,
  checkServerIdentity: true,
  allowPartialTrustChain: true,
  minVersion: true,
  maxVersion: true,
  ciphers: true,
  sigalgs: true,
  ecdhCurve: true,
  minDHSize: true,
  secureOptions: true,
  secureProtocol: true,
  secureContext: true,
  session: true,
  pskCallback: true,
  clientCertEngine: true,
  privateKeyEngine: true,
  privateKeyIdentifier: true,
  enableTrace: true,
} satisfies Record<keyof TlsOptions, true>);

/** A Node `Duplex` stream of bytes, such as a `net.Socket`. Only enough of it is spelt out to recognise one. */
export interface DialedStream {
  /** Sends bytes. */
  write(chunk: Uint8Array): boolean;
  /** Stops reading. */
  pause(): unknown;
  /** Reads on. */
  resume(): unknown;
  /** Ends the sending side. */
  end(): unknown;
  /** Ends both sides at once. */
  destroy(): unknown;
}

/** Where a {@link Dial} should connect to. */
export interface DialTarget {
  /** The broker's host as its URL names it, not resolved. An IPv6 address has no brackets. */
  host: string;
  /** The broker's port. */
  port: number;
  /** Aborts when the attempt is given up. A stream that is returned after that is destroyed. */
  signal: AbortSignal;
}

/**
 * Opens the byte stream to a broker in place of a TCP connect, for a tunnel of your own. It runs for each attempt, and
 * the client then owns the stream. TLS and WebSocket go on top of it, as the URL's scheme asks. Node only.
 */
export type Dial = (target: DialTarget) => DialedStream | PromiseLike<DialedStream>;
