/** Where `pub` gets its messages. */
import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { Failure } from '../failure.js';
import { fileInput, linesOf, MOST_PAYLOAD_BYTES, readWhole, standardInput, type Chunks } from '../input.js';
import { say } from '../terminal.js';
import { plainText } from '../text.js';

export interface SourceFlags {
  message?: string;
  file?: string;
  stdinLine?: boolean;
  stdinFile?: boolean;
  nullMessage?: boolean;
  text?: boolean;
}

/** Payloads in batches. The next batch is read only when it is asked for. */
export type Source = AsyncIterator<Buffer[], undefined> | Iterator<Buffer[], undefined>;

const CARRIAGE_RETURN = 0x0d;

export function hasSource({ message, file, stdinLine, stdinFile, nullMessage }: SourceFlags): boolean {
  return (message ?? file ?? stdinLine ?? stdinFile ?? nullMessage) !== undefined;
}

/** A single message is read here and now, so that a mistake in it comes to light before anything connects. */
export async function openSource(flags: SourceFlags): Promise<Source> {
  if (!flags.stdinLine) return (hasSource(flags) ? [[await onlyPayload(flags)]] : []).values();
  if (flags.text) return linesOf(plainText(standardInput()), MOST_PAYLOAD_BYTES);
  return withWindowsCheck(linesOf(standardInput(), MOST_PAYLOAD_BYTES));
}

async function onlyPayload({ message = '', file, stdinFile, text }: SourceFlags): Promise<Buffer> {
  const read = (input: Chunks, name: string): Promise<Buffer> =>
    readWhole(text ? plainText(input) : input, name, MOST_PAYLOAD_BYTES);
  if (file !== undefined) return read(fileInput('-f', file), `-f ${file}`);
  if (stdinFile) {
    const payload = await read(standardInput(), 'the input');
    // With -r, a failed command earlier in the pipe would otherwise delete the retained message.
    if (payload.length === 0) throw new Failure('the input is empty. To send an empty message, use -n');
    return payload;
  }
  // Node has by now replaced any bytes of an argument that were not UTF-8.
  if (message.includes('\ufffd')) throw new Failure('-m takes only UTF-8 text. Send other bytes with -f or -s');
  return Buffer.from(message);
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
