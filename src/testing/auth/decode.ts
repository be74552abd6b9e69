import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { invalidArgument } from '../../base/error.js';

export const LINE_BREAK = /\r\n?|\n/;

/** The text of a file in UTF-8, or in UTF-16 with a byte-order mark. No other encoding is guessed at. */
export function decode(bytes: Uint8Array): string {
  const text = legacyHookDecode(bytes);
  const at = text.search(/[\0\ufffd]/);
  if (at < 0) return text;
  const line = text.slice(0, at).split(LINE_BREAK).length;
  const problem =
    text[at] === '\0'
      ? 'it holds a zero byte, as UTF-16 with no byte-order mark does'
      : 'a character is not valid UTF-8';
  throw invalidArgument(`line ${line}: ${problem}: save the file as UTF-8`);
}
