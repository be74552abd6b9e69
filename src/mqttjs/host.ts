/** What differs between Node and a browser. The browser builds have `host.browser.ts` in its place. */
export { EventEmitter } from 'node:events';

export const isBrowser = false as boolean;

/** The broker of a client that names none. */
export function homeUrl(): string {
  return 'mqtt://localhost';
}

export function proxyFromEnvironment(): string | undefined {
  return process.env.MQTTJS_SOCKS_PROXY;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
