/** Text as editors and Windows save it. */
import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { Failure } from './failure.js';
import type { Chunks } from './input.js';
import { numeral } from './words.js';

const CURE_WITH_TEXT_FLAG = 'Save the input as UTF-8, or leave out --text to send its bytes';

/** Turns UTF-8, or UTF-16 with a byte-order mark, into UTF-8 with line feeds and no mark. Nothing is guessed at. */
export async function* plainText(input: Chunks, cure = CURE_WITH_TEXT_FLAG): Chunks {
  let decoder: TextDecoder | undefined;
  let checker: TextDecoder | undefined;
  let start = Buffer.alloc(0);
  let followsReturn = false;
  let lineNumber = 1;

  function* convert(bytes: Buffer, isLast: boolean): Generator<Buffer, undefined> {
    decoder ??= new TextDecoder(getBOMEncoding(bytes) ?? 'utf-8');
    checker ??= new TextDecoder(decoder.encoding, { fatal: true });
    const text = decoder.decode(bytes, { stream: !isLast });
    // U+FFFD marks where the bytes are wrong, but sound text may hold it too.
    const [sound] = text.split(accepts(checker, bytes, isLast) ? '\0' : /[\0\ufffd]/, 1);
    const converted = (followsReturn ? sound.replace(/^\n/, '') : sound).replace(/\r\n?/g, '\n');
    if (text !== '') followsReturn = text.endsWith('\r');
    lineNumber += converted.split('\n').length - 1;
    yield Buffer.from(converted);
    if (sound.length === text.length) return;
    const problem =
      text[sound.length] === '\0'
        ? 'holds a zero byte, as UTF-16 with no byte-order mark does'
        : `is not valid ${decoder.encoding.toUpperCase()}`;
    throw new Failure(`line ${numeral(lineNumber)} ${problem}. ${cure}`);
  }

  for await (const chunk of input) {
    if (decoder) yield* convert(chunk, false);
    else if ((start = Buffer.concat([start, chunk])).length >= 2) yield* convert(start, false);
  }
  yield* convert(decoder ? Buffer.alloc(0) : start, true);
}

function accepts(checker: TextDecoder, bytes: Buffer, isLast: boolean): boolean {
  try {
    checker.decode(bytes, { stream: !isLast });
    return true;
  } catch {
    return false;
  }
}
