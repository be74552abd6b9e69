import type { createConnection } from 'node:net';
import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { ignore } from '../base/abort.js';
import { isSecure, type BrokerAddress } from '../base/broker-url.js';
import { messageOf } from '../base/error.js';
import { codeOf, explained, HUNG_UP_AFTER_TLS, isHangUp } from './network-errors.js';
import { runStep } from './step.js';
import type { Transport, TransportTarget } from './transport.js';
import { otherPaths, SUBPROTOCOL, webSocketUrl } from './websocket-common.js';
import { WebSocketTransport } from './websocket-transport.js';

export type WsModule = typeof import('ws');

/** The largest packet that MQTT can express. */
const MAX_MESSAGE_BYTES = 268_435_460;
/** For what a message holds beside the window: QoS 0 messages and acknowledgements. */
const BATCH_BYTES = 64 * 1024 * 1024;
/** Lets the largest message come in fragments of 1 KiB. */
const MAX_FRAGMENTS = 262_145;

/** Kept, since some bundlers throw only at the first import of a package that cannot load. */
let loading: Promise<WsModule> | undefined;

export async function loadWs(): Promise<WsModule> {
  try {
    return await (loading ??= import('ws'));
  } catch (error) {
    throw new Error(`the package ws did not load: ${messageOf(error)}`, { cause: error });
  }
}

export async function upgradeToWebSocket(ws: WsModule, stream: Duplex, target: TransportTarget): Promise<Transport> {
  target.onStep('websocket');
  const webSocket = requestUpgrade(ws, stream, target);
  const transport = await runStep<Transport>(target.signal, ({ resolve, reject }) => {
    const onError = (error: Error): void => reject(upgradeError(error, target.address));
    webSocket.on('error', onError);
    webSocket.on('open', () => resolve(new WebSocketTransport(webSocket, stream, tooLargeWords(target))));
    webSocket.on('unexpected-response', (_request, { statusCode = 0 }) => {
      const cure = cureFor(statusCode, target.address);
      reject(new Error(`the server answered the WebSocket upgrade with HTTP ${statusCode}. ${cure}`));
    });
    return (failed) => {
      webSocket.off('error', onError).removeAllListeners('open').removeAllListeners('unexpected-response');
      if (failed) webSocket.terminate();
    };
  });
  target.onStepDone('websocket', `subprotocol ${SUBPROTOCOL}`);
  return transport;
}

/** The words quote no value, and no name unless it is valid: a whole header line may have been given as one. */
export function headersProblem(headers: Record<string, string>): string | undefined {
  for (const [name, value] of Object.entries<unknown>(headers)) {
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name))
      return 'headers has a name that HTTP does not allow. Write { Name: value }';
    if (typeof value !== 'string' || /[^\t\x20-\x7e\x80-\xff]/.test(value)) {
      return `the header ${name} must be a string of Latin-1 characters with no line break`;
    }
  }
  return undefined;
}

/**
 * `ws` holds a whole message before it hands any of it over, and refuses one by the header that takes it past this.
 * A broker may put its whole window into one message [MQTT-6.0.0-2], and would do so again on each link that refused it.
 */
function messageBound({ windowBytes = Infinity }: TransportTarget): number {
  return Math.min(windowBytes + BATCH_BYTES, MAX_MESSAGE_BYTES);
}

function tooLargeWords(target: TransportTarget): string {
  const bound = messageBound(target);
  const words = `the server sent a WebSocket message of over ${bound} bytes`;
  return bound < MAX_MESSAGE_BYTES
    ? `${words}. If the broker batches that much, raise maxPacketBytes`
    : `${words}, which is larger than any MQTT packet`;
}

function requestUpgrade(ws: WsModule, stream: Duplex, target: TransportTarget): WebSocket {
  const { address, headers } = target;
  const webSocket = new ws.WebSocket(webSocketUrl(address), SUBPROTOCOL, {
    createConnection: returning(stream),
    headers,
    perMessageDeflate: false,
    maxPayload: messageBound(target),
    maxFragments: MAX_FRAGMENTS,
  });
  // A proxy library may hand its socket over paused, and `http` does not resume it.
  stream.resume();
  return webSocket.on('error', ignore);
}

/** `http` takes any Duplex, though its types ask for a socket. The closure holds nothing else of the attempt. */
function returning(stream: Duplex): typeof createConnection {
  return (() => stream) as unknown as typeof createConnection;
}

function upgradeError(error: Error, address: BrokerAddress): Error {
  const secure = isSecure(address);
  if (isHangUp(error)) {
    const words = secure
      ? `${HUNG_UP_AFTER_TLS}, or the port may not speak WebSocket (try mqtts://)`
      : 'the server closed the connection instead of upgrading it to a WebSocket. ' +
        'The port may speak plain MQTT (try mqtt://) or TLS (try wss://)';
    return explained(error, words);
  }
  if (codeOf(error).startsWith('HPE_')) {
    const others = secure ? 'mqtts://' : 'mqtt:// or wss://';
    return explained(error, `the port does not speak HTTP, which a WebSocket starts with. Try ${others}`);
  }
  if (messageOf(error).includes('subprotocol')) {
    return explained(
      error,
      `the server did not accept the WebSocket subprotocol "${SUBPROTOCOL}". ${checkPath(address)}`,
    );
  }
  return explained(error);
}

function cureFor(status: number, address: BrokerAddress): string {
  if (status === 401 || status === 403) return "Check the credentials in the headers or in the URL's query";
  if (status >= 300 && status < 400)
    return 'Redirects are not followed: give the final URL, which may start with wss://';
  if (status === 429) return 'It limits how often clients may connect';
  if (status >= 500) return 'The broker behind it may be down';
  return checkPath(address);
}

function checkPath(address: BrokerAddress): string {
  return `Check the URL's port and path (often ${otherPaths(address)})`;
}
