import { isSecure, isWebSocket, type BrokerAddress } from '../base/broker-url.js';
import { BrowserTransport } from './browser-transport.js';
import { postTask, postTaskAfter } from './message-tasks.js';
import { abortError, runStep } from './step.js';
import type { Platform, Transport, TransportTarget } from './transport.js';
import { otherPaths, SUBPROTOCOL, webSocketUrl } from './websocket-common.js';

/** A page has all of these. Workers and other hosts of the browser build may not. */
type Scope = Partial<
  Pick<typeof globalThis, 'WebSocket' | 'navigator' | 'document' | 'addEventListener' | 'removeEventListener'>
>;

const scope: Scope = globalThis;
/** The last is the document's, and bubbles to the window. */
const NETWORK_EVENTS = ['online', 'offline', 'visibilitychange'] as const;

/** The platform of browsers and their workers. */
export const platform: Platform = {
  open,

  unsupported({ address, tls, headers, dial }) {
    if (!isWebSocket(address)) {
      return `a browser cannot open ${address.scheme}:// connections. Use the broker's WebSocket port, with ws:// or wss://`;
    }
    if (tls && Object.values(tls).some((value) => value !== undefined)) {
      return 'the tls option works only in Node. A browser uses its own certificates: leave it out';
    }
    if (headers && Object.keys(headers).length > 0) {
      return "the headers option works only in Node. In a browser, send a token as the password or in the URL's query";
    }
    if (dial) return 'the dial option works only in Node. A browser uses its own proxy settings: leave it out';
    return scope.WebSocket ? undefined : 'this runtime has no WebSocket';
  },

  after: postTaskAfter,

  afterTick: postTask,

  afterInput(callback) {
    // A browser chooses freely among its task queues. A second turn lets the socket's queue have one in between.
    let cancel = postTask(() => {
      cancel = postTask(callback);
    });
    return () => cancel();
  },

  watchNetwork(callback) {
    const listener = ({ type }: Event): void => {
      if (type === 'online' || type === 'offline') callback(type);
      else if (scope.document?.visibilityState === 'visible') callback('visible');
    };
    for (const type of NETWORK_EVENTS) scope.addEventListener?.(type, listener);
    return () => {
      for (const type of NETWORK_EVENTS) scope.removeEventListener?.(type, listener);
    };
  },

  isOffline: () => scope.navigator?.onLine === false,
};

async function open(target: TransportTarget): Promise<Transport> {
  const problem = platform.unsupported(target);
  if (problem !== undefined) throw new Error(problem);
  if (target.signal.aborted) throw abortError();

  target.onStep('websocket');
  const socket = createSocket(target.address);
  socket.binaryType = 'arraybuffer';
  const transport = await runStep<Transport>(target.signal, ({ resolve, reject }) => {
    socket.onopen = () => resolve(new BrowserTransport(socket));
    socket.onerror = socket.onclose = () => reject(openError(target.address));
    return (failed) => {
      socket.onopen = socket.onerror = null;
      if (!failed) return;
      socket.onclose = null;
      socket.close();
    };
  });
  target.onStepDone('websocket', `subprotocol ${SUBPROTOCOL}`);
  return transport;
}

function createSocket(address: BrokerAddress): WebSocket {
  try {
    return new WebSocket(webSocketUrl(address), SUBPROTOCOL);
  } catch {
    // The browser's own error quotes the URL with its query, so it cannot be the cause.
    const cure = isSecure(address)
      ? "Check the page's Content-Security-Policy, and that the browser allows the port"
      : 'A page that came over https:// may open only wss:// connections';
    throw new Error(`the browser refused to open the WebSocket. ${cure}`);
  }
}

function openError(address: BrokerAddress): Error {
  if (platform.isOffline()) return new Error('the WebSocket could not be opened: the browser is offline');
  const certificate = isSecure(address) ? ', and that the browser trusts its certificate' : '';
  return new Error(
    'the WebSocket could not be opened, and a browser tells why only in its console. ' +
      `Check that the broker is up and speaks WebSocket at this port and path (often ${otherPaths(address)})${certificate}`,
  );
}
