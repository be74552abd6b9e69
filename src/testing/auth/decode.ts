import { invalidArgument } from '../../base/error.js';

export const LINE_BREAK = /\r\n?|\n/;

/** The text of a file in UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page is not guessed at. */
export function decode(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const [before] = new TextDecoder(encoding).decode(bytes).split('\ufffd', 1);
    const line = before.split(LINE_BREAK).length;
    throw invalidArgument(`line ${line}: a character is not valid ${encoding.toUpperCase()}: save the file as UTF-8`);
  }
}

/** A file starts with an ASCII character, so in UTF-16 with no mark one of its first two bytes is zero. */
function encodingOf(bytes: Uint8Array): string {
  const [first, second] = bytes.subarray(0, 2);
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  return 'utf-8';
}
