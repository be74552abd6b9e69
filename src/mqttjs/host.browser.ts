// MQTT.js gives pages a whole Buffer and a whole emitter, and they use those: `payload.toString('hex')`, for one.
import { Buffer } from 'buffer';

export { EventEmitter } from 'events';

export const isBrowser = true;

export function homeUrl(): string {
  const { location } = globalThis as { location?: Location };
  return `${location?.protocol === 'https:' ? 'wss' : 'ws'}://${location?.host ?? 'localhost'}`;
}

export function proxyFromEnvironment(): undefined {
  return undefined;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
