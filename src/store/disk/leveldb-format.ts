/**
 * Just enough of LevelDB's file formats to check the files before LevelDB trusts them. It drops damaged parts of a log
 * in silence, deletes the tables that a shortened manifest no longer lists, and reads tables without looking at their
 * checksums, where garbage can fail an assertion and abort the process.
 */
import { checksum } from '../checksum.js';
import { Damage, unlessDamaged } from '../errors.js';
import { uint32At, utf8Decoder } from '../record.js';

const LOG_BLOCK_BYTES = 32_768;
const LOG_HEADER_BYTES = 7;
const Fragment = { whole: 1, last: 4 } as const;

const TABLE_FOOTER_BYTES = 48;
const TABLE_MAGIC = [0x8b80fb57, 0xdb477524];

class Cursor {
  #at = 0;

  constructor(private readonly bytes: Uint8Array) {}

  get done(): boolean {
    return this.#at >= this.bytes.length;
  }

  varint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 63 && !this.done; scale *= 128) {
      const byte = this.bytes[this.#at++];
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw new Damage('a number is cut short');
  }

  take(length: number): Uint8Array {
    if (this.#at + length > this.bytes.length) throw new Damage('a field is cut short');
    return this.bytes.subarray(this.#at, (this.#at += length));
  }

  /** A key, without the eight bytes that LevelDB appends to it. */
  key(): string {
    return utf8Decoder.decode(this.take(this.varint()).subarray(0, -8));
  }
}

/** LevelDB stores its checksums rotated and shifted. */
function matches(bytes: Uint8Array, start: number, end: number, storedAt: number): boolean {
  if (end > bytes.length || storedAt + 4 > bytes.length) return false;
  const crc = checksum(bytes, start, end);
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0 === uint32At(bytes, storedAt);
}

/** The entries of a log or manifest, each in its fragments, up to the first flaw. `soundBytes` is where they end. */
export function readLog(file: Uint8Array): { entries: Uint8Array[][]; soundBytes: number } {
  const entries: Uint8Array[][] = [];
  let fragments: Uint8Array[] = [];
  let soundBytes = 0;
  for (let at = 0; ;) {
    const leftInBlock = LOG_BLOCK_BYTES - (at % LOG_BLOCK_BYTES);
    if (leftInBlock < LOG_HEADER_BYTES) at += leftInBlock;
    const end = at + LOG_HEADER_BYTES + (file[at + 4] | (file[at + 5] << 8));
    if (!matches(file, at + 6, end, at)) return { entries, soundBytes };
    fragments.push(file.subarray(at + LOG_HEADER_BYTES, end));
    if (file[at + 6] === Fragment.whole || file[at + 6] === Fragment.last) {
      entries.push(fragments);
      fragments = [];
      soundBytes = end;
    }
    at = end;
  }
}

/** A log from `start` on, without the header that opens each block and may stand in the middle of a record. */
export function joinLogBlocks(file: Uint8Array, start = 0): Uint8Array {
  const pieces: Uint8Array[] = [];
  for (let block = start - (start % LOG_BLOCK_BYTES); block < file.length; block += LOG_BLOCK_BYTES) {
    pieces.push(file.subarray(Math.max(start, block + LOG_HEADER_BYTES), block + LOG_BLOCK_BYTES));
  }
  return Buffer.concat(pieces);
}

export interface Table {
  readonly number: number;
  readonly level: number;
  readonly bytes: number;
  readonly firstKey: string;
  readonly lastKey: string;
}

export interface Manifest {
  /** The oldest log whose writes are not yet in a table. It is 0 in a database that is being created. */
  readonly logNumber: number;
  readonly tables: Table[];
}

const Edit = { comparator: 1, log: 2, nextFile: 3, sequence: 4, pointer: 5, deleted: 6, added: 7, oldLog: 9 } as const;

export function readManifest(file: Uint8Array): Manifest {
  const tables = new Map<string, Table>();
  let logNumber = 0;
  for (const fragments of readLog(file).entries) {
    const edit = new Cursor(Buffer.concat(fragments));
    while (!edit.done) {
      const field = edit.varint();
      const value = edit.varint();
      if (field === Edit.comparator) edit.take(value);
      else if (field === Edit.log) logNumber = value;
      else if (field === Edit.pointer) edit.key();
      else if (field === Edit.deleted) tables.delete(`${value}/${edit.varint()}`);
      else if (field === Edit.added) {
        const [number, bytes, firstKey, lastKey] = [edit.varint(), edit.varint(), edit.key(), edit.key()];
        tables.set(`${value}/${number}`, { number, level: value, bytes, firstKey, lastKey });
      } else if (field !== Edit.nextFile && field !== Edit.sequence && field !== Edit.oldLog) {
        throw new Damage('its manifest has an unknown field');
      }
    }
  }
  return { logNumber, tables: [...tables.values()] };
}

/** Whether every block of a table has its checksum. */
export function isSoundTable(file: Uint8Array): boolean {
  if (file.length < TABLE_FOOTER_BYTES) return false;
  if (!TABLE_MAGIC.every((word, i) => uint32At(file, file.length - 8 + 4 * i) === word)) return false;

  const checkedBlock = (handle: Cursor): Uint8Array => {
    const start = handle.varint();
    const end = start + handle.varint();
    if (!matches(file, start, end + 1, end + 1)) throw new Damage('a block fails its checksum');
    return file.subarray(start, end);
  };
  const checkIndex = (index: Uint8Array): boolean => {
    const restarts = uint32At(index, index.length - 4);
    const entries = new Cursor(index.subarray(0, Math.max(0, index.length - 4 * (restarts + 1))));
    while (!entries.done) {
      const [, keyBytes, valueBytes] = [entries.varint(), entries.varint(), entries.varint()];
      entries.take(keyBytes);
      checkedBlock(new Cursor(entries.take(valueBytes)));
    }
    return true;
  };
  // The footer points to two indexes: one of the filters, and one of the data.
  const footer = new Cursor(file.subarray(-TABLE_FOOTER_BYTES));
  return unlessDamaged(() => checkIndex(checkedBlock(footer)) && checkIndex(checkedBlock(footer))) ?? false;
}
