import { isUtf8 } from 'node:buffer';
import { StringDecoder } from 'node:string_decoder';
import { printable } from '../base/text.js';

/** Escapes can make a payload six times as long, so a large one is never whole on the heap. */
const PIECE = 256 * 1024;

/**
 * An object on one line that is safe for a terminal. A field of bytes keeps its name if it is text, and is `nameBase64`
 * otherwise, so that nothing is altered.
 */
export function jsonLine(fields: Record<string, unknown>): string | Buffer {
  const done: Buffer[] = [];
  let text = '';
  const add = (json: string): void => {
    text += json;
    if (text.length < PIECE) return;
    done.push(Buffer.from(printable(text)));
    text = '';
  };
  let opener = '{';
  for (const [name, value] of Object.entries(fields)) {
    if (value === undefined) continue;
    add(opener);
    opener = ',';
    if (value instanceof Uint8Array) addBytes(name, value, add);
    else if (Array.isArray(value)) addList(name, value, add);
    else add(`"${name}":${JSON.stringify(value)}`);
  }
  const last = `${printable(text)}}\n`;
  return done.length === 0 ? last : Buffer.concat([...done, Buffer.from(last)]);
}

function addBytes(name: string, bytes: Uint8Array, add: (json: string) => void): void {
  const isText = isUtf8(bytes);
  const decoder = new StringDecoder(isText ? 'utf8' : 'base64');
  add(`"${name}${isText ? '' : 'Base64'}":"`);
  for (let at = 0; at < bytes.length; at += PIECE) {
    add(JSON.stringify(decoder.write(bytes.subarray(at, at + PIECE))).slice(1, -1));
  }
  add(`${decoder.end()}"`);
}

function addList(name: string, items: unknown[], add: (json: string) => void): void {
  add(`"${name}":[`);
  for (const [index, item] of items.entries()) add(`${index > 0 ? ',' : ''}${JSON.stringify(item)}`);
  add(']');
}
