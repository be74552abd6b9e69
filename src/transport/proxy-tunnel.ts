import type { Socket } from 'node:net';

/**
 * Asks the proxy at the other end of `socket` for a tunnel, and resolves with the stream that leads through it.
 * Destroying the socket gives it up.
 */
export type Tunnel = (socket: Socket, destination: { host: string; port: number }) => Promise<Socket>;
