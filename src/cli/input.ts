/** Files and standard input, whole or line by line, each with a bound. */
import { createReadStream, fstatSync } from 'node:fs';
import { Failure, fileFailure } from './failure.js';
import { numeral, size } from './words.js';

/** No MQTT packet can hold more. */
export const MOST_PAYLOAD_BYTES = 268_435_455;
const LINE_FEED = 0x0a;

export type Chunks = AsyncIterable<Buffer>;

export async function* standardInput(): Chunks {
  // Node would pass a folder off as empty input.
  if (fstatSync(0).isDirectory()) throw new Failure('cannot read the input: it is a folder');
  try {
    yield* process.stdin as Chunks;
  } catch (thrown) {
    throw fileFailure('read the input', thrown);
  }
}

export async function* fileInput(flag: string, path: string): Chunks {
  try {
    yield* createReadStream(path) as Chunks;
  } catch (thrown) {
    throw fileFailure(`read ${flag} ${path}`, thrown);
  }
}

export function readFile(flag: string, path: string, mostBytes: number): Promise<Buffer> {
  return readWhole(fileInput(flag, path), `${flag} ${path}`, mostBytes);
}

export async function readWhole(input: Chunks, name: string, mostBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of input) {
    bytes += chunk.length;
    if (bytes > mostBytes) throw new Failure(`${name} is too large: the limit is ${size(mostBytes)}`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** The lines that each chunk completes, without their line feeds. A last line needs none. */
export async function* linesOf(input: Chunks, mostBytes: number): AsyncGenerator<Buffer[], undefined> {
  let pieces: Buffer[] = [];
  let pieceBytes = 0;
  let lineNumber = 1;
  const keep = (piece: Buffer): void => {
    pieceBytes += piece.length;
    if (pieceBytes > mostBytes) throw new Failure(`line ${numeral(lineNumber)} is longer than ${size(mostBytes)}`);
    if (piece.length > 0) pieces.push(piece);
  };
  const take = (): Buffer => {
    const line = pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
    pieces = [];
    pieceBytes = 0;
    lineNumber++;
    return line;
  };

  for await (const chunk of input) {
    const lines: Buffer[] = [];
    let start = 0;
    for (let end = chunk.indexOf(LINE_FEED); end >= 0; end = chunk.indexOf(LINE_FEED, start)) {
      keep(chunk.subarray(start, end));
      const line = take();
      // The queue takes a huge message only while no other waits beside it.
      if (line.length > chunk.length) yield [line];
      else lines.push(line);
      start = end + 1;
    }
    if (lines.length > 0) yield lines;
    keep(chunk.subarray(start));
  }
  if (pieces.length > 0) yield [take()];
}
