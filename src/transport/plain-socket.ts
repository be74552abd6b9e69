/** Sockets that carry MQTT's own bytes. They emit no 'data', for which Node would allocate a buffer on each read. */
import net from 'node:net';
import type { Duplex } from 'node:stream';
import type { TransportListener } from './transport.js';

const READ_BYTES = 64 * 1024;
/** All sockets read into this one buffer, unless their reader offers another. */
let shared: Buffer | undefined;
const readers = new WeakMap<Duplex, TransportListener['data']>();

export function connectPlain(options: net.NetConnectOpts): net.Socket {
  let offered: Uint8Array | undefined;
  const buffer = (): Uint8Array => offered ?? (shared ??= Buffer.allocUnsafeSlow(READ_BYTES));
  const callback = (length: number, filled: Uint8Array): boolean => {
    offered = readers.get(socket)?.(filled.subarray(0, length), filled !== offered);
    return true;
  };
  const socket = net.connect({ ...options, onread: { buffer, callback } });
  return socket;
}

/** Has `reader` called for each read, if this is such a socket. */
export function onPlainData(stream: Duplex, reader: TransportListener['data']): void {
  readers.set(stream, reader);
}
