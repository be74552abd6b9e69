/** Making a TLS context can take longer than the handshake, so connections with the same options share one. */
import type { ConnectionOptions, SecureContext } from 'node:tls';

/** Node's modules for TLS, which are loaded only when a broker needs them. */
export interface TlsModules {
  readonly tls: typeof import('node:tls');
  readonly crypto: typeof import('node:crypto');
}

const MOST_CONTEXTS = 64;

/** By a digest of their options. A context may hold a private key, so only its sockets keep it alive. */
const contexts = new Map<string, WeakRef<SecureContext>>();

export async function loadTls(): Promise<TlsModules> {
  const [tls, crypto] = await Promise.all([import('node:tls'), import('node:crypto')]);
  return { tls: tls.default, crypto };
}

/** Without `ca` none is shared: it would hold Node's default authorities, which a program may change. */
export function contextFor({ tls, crypto }: TlsModules, options: ConnectionOptions): SecureContext | undefined {
  if (options.secureContext ?? !options.ca) return options.secureContext;
  const defaults = [tls.DEFAULT_CIPHERS, tls.DEFAULT_ECDH_CURVE, tls.DEFAULT_MIN_VERSION, tls.DEFAULT_MAX_VERSION];
  const digest = crypto
    .createHash('sha256')
    .update(JSON.stringify([options, defaults], bytesAsText))
    .digest('base64');
  const context = contexts.get(digest)?.deref() ?? tls.createSecureContext(options);
  if (contexts.size >= MOST_CONTEXTS && !contexts.has(digest)) contexts.clear();
  contexts.set(digest, new WeakRef(context));
  return context;
}

/** JSON would write a DataView as `{}`, whatever it holds. */
function bytesAsText(_name: string, value: unknown): unknown {
  if (!ArrayBuffer.isView(value)) return value;
  return { bytes: Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64') };
}
