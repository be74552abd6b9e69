import { Readable } from 'node:stream';
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { linesOf, readWhole, type Chunks } from '../../src/cli/input.js';
import { plainText } from '../../src/cli/text.js';

function inChunks(bytes: Buffer, length: number): Chunks {
  const count = Math.ceil(bytes.length / length);
  return Readable.from(Array.from({ length: count }, (_, i) => bytes.subarray(i * length, (i + 1) * length)));
}

async function lines(input: Chunks, mostBytes = 1000): Promise<string[]> {
  const found: string[] = [];
  for await (const batch of linesOf(input, mostBytes)) found.push(...batch.map(String));
  return found;
}

const someLines = fc.array(fc.string({ unit: fc.constantFrom('a', ' ', 'é', '€', '😀', '\u010a', '\ufffd') }), {
  minLength: 1,
});
const chunkLength = fc.integer({ min: 1, max: 20 });

test('lines are the same wherever the input is cut', async () => {
  const property = fc.asyncProperty(someLines, chunkLength, async (wanted, length) => {
    expect(await lines(inChunks(Buffer.from(`${wanted.join('\n')}\n`), length))).toEqual(wanted);
  });
  await fc.assert(property, { seed: 1 });
});

test('text is the same in each encoding, with each line end, wherever it is cut', async () => {
  const encodings = fc.constantFrom(
    (text: string) => Buffer.from(text),
    (text: string) => Buffer.from(`\ufeff${text}`),
    (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  );
  const ends = fc.constantFrom('\n', '\r\n', '\r');
  const property = fc.asyncProperty(someLines, chunkLength, encodings, ends, async (wanted, length, encode, end) => {
    expect(await lines(plainText(inChunks(encode(wanted.join(end) + end), length)))).toEqual(wanted);
  });
  await fc.assert(property, { seed: 1 });
});

test.each([
  ['UTF-16', Buffer.from('tea\nmilk\n', 'utf16le')],
  ['big-endian UTF-16', Buffer.from('tea\nmilk\n', 'utf16le').swap16()],
])('text in %s with no mark is refused, with the cure', async (_, input) => {
  await expect(lines(plainText(inChunks(input, 3)))).rejects.toThrow(/line 1 .*no byte-order mark.*Save .* as UTF-8/);
});

test('a line or a file past its bound is refused', async () => {
  const input = Buffer.from(`ok\n${'x'.repeat(50)}`);
  await expect(lines(inChunks(input, 8), 10)).rejects.toThrow('line 2 is longer than 10 bytes');
  await expect(readWhole(inChunks(input, 8), '-f big', 10)).rejects.toThrow(
    '-f big is too large: the limit is 10 bytes',
  );
});
