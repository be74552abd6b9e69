import net from 'node:net';
import type { Duplex } from 'node:stream';
import type { ConnectionOptions, DetailedPeerCertificate, TLSSocket } from 'node:tls';
import { ADVICE as SHARED_ADVICE, advised } from '../base/advice.js';
import { messageOf } from '../base/error.js';
import { TLS_OPTION_NAMES, type TlsOptions } from '../base/network-options.js';
import { NETWORK_ADVICE as ADVICE } from './advice.js';
import { distrustInWords } from './distrust.js';
import { codeOf, explained, inWords, isHangUp, tlsOptionsOf } from './network-errors.js';
import { runStep } from './step.js';
import { contextFor, type TlsModules } from './tls-contexts.js';
import { certificateAdvice, WRONG_PASSPHRASE } from './tls-errors.js';
import { cleanTlsFiles, DAMAGED } from './tls-files.js';
import type { TransportTarget } from './transport.js';

export async function startTls(modules: TlsModules, stream: Duplex, target: TransportTarget): Promise<TLSSocket> {
  target.onStep('tls');
  const socket = createSocket(modules, stream, target);
  let presented: DetailedPeerCertificate | undefined;
  const failure = await runStep<Error | undefined>(target.signal, ({ resolve, reject }) => {
    // Node judges the certificate in this event, and forgets it if it is not trusted.
    const onHandshake = (): void => {
      if (!isKnownAsTrusted(socket)) presented = socket.getPeerCertificate(true);
    };
    const onSecure = (): void => resolve(undefined);
    const onClose = (): void => reject(new Error(hungUp(target)));
    socket
      .prependListener('secure', onHandshake)
      .on('secureConnect', onSecure)
      .on('error', resolve)
      .on('close', onClose);
    return (failed) => {
      socket.off('secure', onHandshake).off('secureConnect', onSecure).off('error', resolve).off('close', onClose);
      if (failed) socket.destroy();
    };
  });
  if (failure) {
    socket.destroy();
    const words = isHangUp(failure)
      ? hungUp(target)
      : await distrustInWords(codeOf(failure), presented, target.tls ?? {});
    throw explained(failure, words);
  }
  target.onStepDone('tls', describe(socket));
  return socket;
}

function hungUp({ tls = {} }: TransportTarget): string {
  const cause = 'the broker closed the connection during the TLS handshake';
  return advised(cause, ADVICE.plainScheme, certificateAdvice(tls), SHARED_ADVICE.checkBackEnd);
}

/** Node's flags, such as `--tls-min-v1.0`, change its defaults, and advice must not ask for them again. */
function inEffect({ tls, crypto }: TlsModules, options: TlsOptions): TlsOptions {
  const { minVersion = tls.DEFAULT_MIN_VERSION, maxVersion = tls.DEFAULT_MAX_VERSION } = options;
  const ciphers =
    options.ciphers ??
    (tls.DEFAULT_CIPHERS === crypto.constants.defaultCoreCipherList ? undefined : tls.DEFAULT_CIPHERS);
  return { ...options, minVersion, maxVersion, ciphers };
}

/** Reading the chain is a large part of a handshake's work. Node's verdict is not public, so it may be absent. */
function isKnownAsTrusted(socket: TLSSocket): boolean {
  return (socket as { ssl?: { verifyError?(): unknown } }).ssl?.verifyError?.() === null;
}

function createSocket(modules: TlsModules, stream: Duplex, { address, tls: options = {} }: TransportTarget): TLSSocket {
  const effective = inEffect(modules, options);
  try {
    const clean = given({ ...options, ...cleanTlsFiles(options) });
    const settings = {
      ...clean,
      secureContext: contextFor(modules, clean),
      ...names(address.host, options.servername),
      ...guardedCallbacks(options),
    };
    const socket = modules.tls.connect({ ...settings, socket: stream });
    tlsOptionsOf.set(socket, effective);
    return socket.on('error', (error: Error) => tlsOptionsOf.set(error, effective));
  } catch (error) {
    throw explained(error, `the tls options cannot be used: ${optionsProblem(error, effective)}`);
  }
}

/** Node's errors about a PKCS #12 file have no code of their own. */
function optionsProblem(error: unknown, options: TlsOptions): string {
  const { passphrase, key } = options;
  const message = messageOf(error);
  // One wrong passphrase in 256 decrypts the key to garbage with valid padding.
  if (key && passphrase && codeOf(error) === 'ERR_OSSL_UNSUPPORTED') return WRONG_PASSPHRASE;
  if (/^ERR_OSSL_(ASN1_|UNSUPPORTED$)/.test(codeOf(error)) && key) return `tls.cert or tls.key is damaged: ${DAMAGED}`;
  if (message.includes('mac verify failure'))
    return advised('tls.passphrase does not open tls.pfx', ADVICE.rightPassphrase);
  if (message.includes('Unsupported PKCS12')) return advised('tls.pfx uses a retired cipher', ADVICE.exportPfx);
  return inWords(error, options);
}

/** Node would take an `undefined` in place of its default, and a `host` or `port` in place of ours. */
function given(options: TlsOptions): ConnectionOptions {
  const entries = TLS_OPTION_NAMES.map((name) => [name, (options as Record<string, unknown>)[name]] as const);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

/** The certificate is checked against `host`. SNI may carry neither an IP address nor a final dot (RFC 6066). */
function names(urlHost: string, servername: string | undefined): ConnectionOptions {
  const host = (servername || urlHost).replace(/\.$|%.*/, '');
  return { host, servername: servername === '' || net.isIP(host) ? '' : host };
}

/** Node calls these from the socket's own events, where a throw would crash the process. */
function guardedCallbacks(options: TlsOptions): ConnectionOptions {
  const guarded: ConnectionOptions = {};
  if (options.checkServerIdentity) {
    guarded.checkServerIdentity = (hostname, certificate) => {
      try {
        return options.checkServerIdentity?.(hostname, certificate);
      } catch (error) {
        return new Error(`tls.checkServerIdentity threw: ${messageOf(error)}`);
      }
    };
  }
  if (options.pskCallback) {
    guarded.pskCallback = (hint) => {
      try {
        const { psk, identity } = options.pskCallback?.(hint) ?? {};
        if (!psk || typeof identity !== 'string') return null;
        return { psk: new Uint8Array(psk.buffer, psk.byteOffset, psk.byteLength), identity };
      } catch {
        return null;
      }
    };
  }
  return guarded;
}

function describe(socket: TLSSocket): string {
  const facts = [socket.getProtocol() ?? 'TLS', socket.getCipher().name];
  if (socket.alpnProtocol) facts.push(`ALPN ${socket.alpnProtocol}`);
  facts.push(socket.authorized ? 'certificate verified' : 'certificate not verified');
  return facts.join(', ');
}
