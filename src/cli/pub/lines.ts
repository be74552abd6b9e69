/** The lines of `-l`, and the warnings for an input whose bytes are not what they seem. */
import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { COMMAND_ADVICE } from '../advice.js';
import { Failure } from '../failure.js';
import { linesOf, MOST_PAYLOAD_BYTES, standardInput, type Chunks } from '../input.js';
import { say } from '../terminal.js';
import { plainText } from '../text.js';

const CARRIAGE_RETURN = 0x0d;
const LINE_FEED = 0x0a;

export function inputLines(asText = false): AsyncIterable<Buffer[]> {
  if (asText) return linesOf(plainText(standardInput()), MOST_PAYLOAD_BYTES);
  return withWindowsCheck(linesOf(withReturnCheck(standardInput()), MOST_PAYLOAD_BYTES));
}

/**
 * A CR alone ends no line, so a file from an old Mac or a serial device would go as one message. The warning does not
 * wait for the end of the input, which a device never reaches.
 */
async function* withReturnCheck(input: Chunks): Chunks {
  let hasLineFeed = false;
  let hasLoneReturn = false;
  let lastByte: Buffer = Buffer.alloc(0);
  for await (const chunk of input) {
    hasLineFeed ||= chunk.includes(LINE_FEED);
    if (!hasLoneReturn && [Buffer.concat([lastByte, chunk.subarray(0, 1)]), chunk].some(holdsLoneReturn)) {
      hasLoneReturn = true;
      say(`the input has a CR with no line feed after it, which does not end a line. ${COMMAND_ADVICE.useText}`);
    }
    lastByte = chunk.subarray(-1);
    yield chunk;
  }
  if (hasLoneReturn && !hasLineFeed) {
    throw new Failure('nothing was sent, since all lines end in CR alone. Give --text, or -s for a single message');
  }
}

/** A zero byte after a CR is UTF-16, which has words of its own. */
function holdsLoneReturn(bytes: Buffer): boolean {
  for (let at = bytes.indexOf(CARRIAGE_RETURN); at >= 0; at = bytes.indexOf(CARRIAGE_RETURN, at + 1)) {
    if (at + 1 < bytes.length && bytes[at + 1] !== LINE_FEED && bytes[at + 1] !== 0) return true;
  }
  return false;
}

/** Lines go byte for byte, as from `mosquitto_pub`. With a file from Windows that is seldom what was meant. */
async function* withWindowsCheck(batches: AsyncIterable<Buffer[]>): AsyncGenerator<Buffer[], undefined> {
  let isFirst = true;
  for await (const lines of batches) {
    if (isFirst) checkFirstLine(lines[0]);
    isFirst = false;
    yield lines;
  }
}

function checkFirstLine(line: Buffer): void {
  const marked = getBOMEncoding(line);
  if (marked === 'utf-8') {
    say('the input starts with a byte-order mark, which is sent with line 1. --text removes it');
  } else if (marked) {
    throw new Failure('the input is UTF-16, whose lines cannot be sent as they are. --text converts it to UTF-8');
  } else if (line.at(-1) === CARRIAGE_RETURN) {
    say('line 1 ends in CR LF, and each CR is sent with its line. --text removes them');
  }
}
