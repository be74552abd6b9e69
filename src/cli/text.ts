/** Text as editors and Windows save it. */
import { Failure } from './failure.js';
import type { Chunks } from './input.js';
import { numeral } from './words.js';

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be';

/** The encoding that a byte-order mark names, if the bytes start with one. */
export function markedEncoding([first, second, third]: Uint8Array): Encoding | undefined {
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  if (first === 0xfe && second === 0xff) return 'utf-16be';
  return first === 0xef && second === 0xbb && third === 0xbf ? 'utf-8' : undefined;
}

/** Text holds no zero byte, unless it is UTF-16. */
export function encodingOf(start: Uint8Array): Encoding {
  return markedEncoding(start) ?? (start[0] === 0 ? 'utf-16be' : start[1] === 0 ? 'utf-16le' : 'utf-8');
}

/** Turns UTF-8 or UTF-16 with any line ends into UTF-8 with line feeds and no mark. A code page is not guessed at. */
export async function* plainText(input: Chunks): Chunks {
  let decoder: TextDecoder | undefined;
  let start = Buffer.alloc(0);
  let followsReturn = false;
  let lineNumber = 1;

  function* convert(bytes: Buffer, isLast: boolean): Generator<Buffer, undefined> {
    decoder ??= new TextDecoder(encodingOf(bytes));
    const text = decoder.decode(bytes, { stream: !isLast });
    const [sound] = text.split('\ufffd', 1);
    const converted = (followsReturn ? sound.replace(/^\n/, '') : sound).replace(/\r\n?/g, '\n');
    if (text !== '') followsReturn = text.endsWith('\r');
    lineNumber += converted.split('\n').length - 1;
    yield Buffer.from(converted);
    if (sound.length === text.length) return;
    const problem = `line ${numeral(lineNumber)} is not valid ${decoder.encoding.toUpperCase()}`;
    throw new Failure(`${problem}. Save the input as UTF-8, or leave out --text to send its bytes`);
  }

  for await (const chunk of input) {
    if (decoder) yield* convert(chunk, false);
    else if ((start = Buffer.concat([start, chunk])).length >= 2) yield* convert(start, false);
  }
  yield* convert(decoder ? Buffer.alloc(0) : start, true);
}
