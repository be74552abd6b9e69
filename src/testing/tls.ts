import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { messageOf, MqttError } from '../base/error.js';
import type { Log } from './log.js';
import type { TlsSettings } from './options.js';

/** What a client showed in the TLS handshake. */
export type Certificate = { trusted: true; name: string | undefined } | { trusted: false; problem: string };

type Ready = (stream: Socket, certificate: Certificate | undefined) => void;
/** Runs the TLS handshake on `socket`, and calls `ready` if it succeeds. */
export type Secure = (socket: Socket, ready: Ready) => void;

export async function loadTls({ cert, key, ca, usernameField }: TlsSettings, log: Log): Promise<Secure> {
  const { createServer } = await import('node:tls');
  // The server itself would take these faults in silence, and then fail every handshake.
  explained('tls.ca must be certificates', () => ca?.map((authority) => new X509Certificate(authority)));
  const server = explained('tls.cert and tls.key must be a certificate and its unencrypted key', () => {
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey({ key, passphrase: '' }))) {
      throw new Error('the key belongs to another certificate');
    }
    // A client's bad certificate is refused in CONNACK, where the client can be told why.
    return createServer({ cert, key, ca, requestCert: ca !== undefined, rejectUnauthorized: false });
  });

  // The server does not say which socket a handshake ran on, but the two share their addresses.
  const waiting = new Map<string, Ready>();
  server.on('secureConnection', (stream) => {
    const ready = waiting.get(addressesOf(stream));
    if (ready) ready(stream, certificateOf(stream, usernameField));
    else stream.destroy();
  });
  server.on('tlsClientError', (error: Error & { reason?: string }, stream) => {
    stream.destroy();
    // Only OpenSSL gives a reason. The rest are clients that merely went away.
    log.write(error.reason ? 'warn' : 'debug', {}, `a TLS handshake failed: ${error.reason ?? error.message}`);
  });
  return (socket, ready) => {
    const addresses = addressesOf(socket);
    waiting.set(addresses, ready);
    socket.on('close', () => waiting.delete(addresses));
    server.emit('connection', socket);
  };
}

function explained<T>(requirement: string, attempt: () => T): T {
  try {
    return attempt();
  } catch (cause) {
    throw new MqttError('invalid-argument', `${requirement} (${messageOf(cause)})`, { cause });
  }
}

function addressesOf(socket: Socket): string {
  return [socket.remoteAddress, socket.remotePort, socket.localAddress, socket.localPort].join(' ');
}

function certificateOf(stream: TLSSocket, usernameField: string): Certificate | undefined {
  const shown = stream.getPeerCertificate() as { raw?: unknown; subject?: Record<string, unknown> } | null;
  if (!shown?.raw) return undefined;
  if (!stream.authorized) return { trusted: false, problem: messageOf(stream.authorizationError) };
  // A field that appears twice comes as a list, and names nobody.
  const name = shown.subject?.[usernameField];
  return { trusted: true, name: typeof name === 'string' ? name : undefined };
}
