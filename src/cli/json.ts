import { isUtf8 } from 'node:buffer';

/** Bytes as a field of a JSON object: `name` for text, and `nameBase64` for anything else, so that nothing is altered. */
export function bytesField(name: string, bytes: Uint8Array | undefined): Record<string, string> {
  if (bytes === undefined) return {};
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  return isUtf8(buffer) ? { [name]: buffer.toString() } : { [`${name}Base64`]: buffer.toString('base64') };
}
