/** Finds certificates and keys in what people have. OpenSSL's own reader takes only PEM that nothing has touched. */

export type PemKind = 'certificate' | 'private key' | 'CRL';

export interface PemContents {
  /** Each whole one, as clean PEM, in the order of the file. */
  readonly blocks: string[];
  /** How many more there are of which a part is missing. */
  readonly damaged: number;
}

interface Block {
  readonly label: string;
  /** The lines that say how a key of the older kind is encrypted. */
  readonly headers: string;
  readonly der: Buffer;
}

interface Element {
  readonly tag: number;
  readonly content: Buffer;
  /** With its tag and length. */
  readonly whole: Buffer;
}

const SEQUENCE = 0x30;
const TIME_TAGS = [0x17, 0x18];
const PFX = 'PKCS12';

/** A block that has lost its last line ends where the next begins. */
const BLOCK = /-BEGIN ([A-Z\d ]+)-+([^]*?)(?:-END |(?=-BEGIN )|$)/g;
const ENCRYPTION =
  /Proc-Type:\s*4,ENCRYPTED\s*DEK-Info:\s*(DES[\w-]+,[\dA-F]{16}|[\w-]+,[\dA-F]{32}|[\w-]+,[\dA-F]{16})/i;

/** DER has no label, so it is known by the tags of its first parts, in hexadecimal. */
const LABELS: readonly (readonly [RegExp, string])[] = [
  [/^30 30 3$/, 'CERTIFICATE'],
  [/^30 4$/, 'ENCRYPTED PRIVATE KEY'],
  [/^2 30 4\b/, 'PRIVATE KEY'],
  [/^2 2 2 2 2 2 2/, 'RSA PRIVATE KEY'],
  [/^2 4\b/, 'EC PRIVATE KEY'],
  [/^2 30( 30)?$/, PFX],
];

/** Files that hold only certificates, by their bytes. Every attempt of every client checks the same ones. */
const certificateFiles = new Map<string, PemContents>();
/** Enough for Node's own list of authorities, given as an array. */
const MOST_CERTIFICATE_FILES = 256;

/** Takes DER, and PEM that is indented, quoted, escaped, on one line, joined, in UTF-16 or in base64 once more. */
export function readPem(input: string | ArrayBufferView, kind: PemKind): PemContents {
  const bytes = bytesOf(input);
  const text = kind === 'certificate' ? bytes.toString('latin1') : undefined;
  const known = text === undefined ? undefined : certificateFiles.get(text);
  if (known) return known;
  const all = blocksIn(bytes);
  const found = all.filter(({ label }) => label.endsWith(kind.toUpperCase()));
  const blocks = found.filter(isWhole).map(pemOf);
  const contents = { blocks, damaged: found.length - blocks.length };
  if (text !== undefined && blocks.length > 0 && found.length === all.length) {
    if (certificateFiles.size >= MOST_CERTIFICATE_FILES) certificateFiles.clear();
    certificateFiles.set(text, contents);
  }
  return contents;
}

/** Whether it is a PKCS #12 file, which holds a certificate and its key together. */
export function isPfx(input: string | ArrayBufferView): boolean {
  return blocksIn(bytesOf(input)).some(({ label }) => label === PFX);
}

function bytesOf(input: string | ArrayBufferView): Buffer {
  return typeof input === 'string' ? Buffer.from(input) : Buffer.from(input.buffer, input.byteOffset, input.byteLength);
}

function blocksIn(bytes: Buffer, mayUnwrap = true): Block[] {
  const binary = elementsOf(bytes).flatMap(blockOfDer);
  if (binary.length > 0) return binary;

  // PEM is ASCII, so UTF-16 adds only zeros to it, and a word processor only spaces that do not break.
  // Backslashes match with or without their letter, or a long run of them would be read again from each one.
  const text = bytes
    .toString('latin1')
    .replaceAll('\0', '')
    .replace(/\xc2?\xa0|\\+[rnt]?/g, ' ');
  const blocks = [...text.matchAll(BLOCK)].map(([, label, body]) => {
    const encryption = ENCRYPTION.exec(body)?.[1];
    const headers = encryption === undefined ? '' : `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${encryption}\n\n`;
    return { label, headers, der: fromBase64(body.replace(ENCRYPTION, '')) };
  });
  return blocks.length > 0 || !mayUnwrap ? blocks : blocksIn(fromBase64(text), false);
}

function fromBase64(text: string): Buffer {
  return Buffer.from(text.replace(/[^A-Za-z\d+/]/g, ''), 'base64');
}

function blockOfDer({ tag, content, whole }: Element): Block[] {
  const parts = tag === SEQUENCE ? elementsOf(content) : [];
  const shape = parts.map((part) => part.tag.toString(16)).join(' ');
  const label = LABELS.find(([tags]) => tags.test(shape))?.[1];
  if (label === undefined) return [];
  // A list of revocations is signed like a certificate, but has its dates one level higher.
  const isCrl = label === 'CERTIFICATE' && elementsOf(parts[0].content).some((part) => TIME_TAGS.includes(part.tag));
  return [{ label: isCrl ? 'X509 CRL' : label, headers: '', der: whole }];
}

/** The DER elements that follow one another from the start, as far as they are whole. No file has more in a row. */
function elementsOf(bytes: Buffer): Element[] {
  const elements: Element[] = [];
  for (let at = 0; at + 2 <= bytes.length && elements.length < 1000;) {
    const lengthBytes = Math.max(0, bytes[at + 1] - 0x80);
    const start = at + 2 + lengthBytes;
    if (lengthBytes > 4 || start > bytes.length) break;
    const end = start + (lengthBytes === 0 ? bytes[at + 1] : bytes.readUIntBE(at + 2, lengthBytes));
    if (end > bytes.length) break;
    elements.push({ tag: bytes[at], content: bytes.subarray(start, end), whole: bytes.subarray(at, end) });
    at = end;
  }
  return elements;
}

/** DER states its own length, so a lost line shows. What is encrypted the older way comes in blocks of 8 bytes. */
function isWhole({ headers, der }: Block): boolean {
  return headers === '' ? elementsOf(der).at(0)?.tag === SEQUENCE : der.length > 0 && der.length % 8 === 0;
}

function pemOf({ label, headers, der }: Block): string {
  const lines = der.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${headers}${lines}-----END ${label}-----\n`;
}
