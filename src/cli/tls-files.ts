/** Reads `--cafile`, `--cert` and `--key`, so that a wrong file is named before anything connects. */
import { createPrivateKey, X509Certificate, type KeyObject } from 'node:crypto';
import { Failure } from './failure.js';
import type { TlsFlags } from './flags.js';
import { readFile } from './input.js';
import { encodingOf } from './text.js';

export interface TlsFiles {
  ca?: string;
  cert?: string;
  key?: string;
}

const MOST_BYTES = 16 * 1024 * 1024;
const BLOCK = /-----BEGIN ([A-Z\d ]+)-----([^]*?)-----END \1-----/g;

export async function readTlsFiles({ cafile, cert, key }: TlsFlags): Promise<TlsFiles> {
  const ca = cafile === undefined ? undefined : (await readCertificates('--cafile', cafile)).join('');
  if (cert === undefined && key === undefined) return { ca };
  if (cert === undefined || key === undefined) throw new Failure('--cert and --key go together: give both');

  const chain = await readCertificates('--cert', cert);
  const privateKey = await readKey(key);
  if (!chain[0].checkPrivateKey(privateKey)) throw new Failure(`--key ${key} is not the key of --cert ${cert}`);
  return { ca, cert: chain.join(''), key: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString() };
}

async function readCertificates(flag: string, path: string): Promise<X509Certificate[]> {
  const bytes = await readFile(flag, path, MOST_BYTES);
  const blocks = blocksOf(bytes, 'CERTIFICATE');
  try {
    return (blocks.length > 0 ? blocks.map(({ der }) => der) : [bytes]).map((der) => new X509Certificate(der));
  } catch {
    const problem = blocks.length > 0 ? 'holds a damaged certificate' : 'holds no certificate, in PEM or DER';
    throw new Failure(`${flag} ${path} ${problem}`);
  }
}

async function readKey(path: string): Promise<KeyObject> {
  const bytes = await readFile('--key', path, MOST_BYTES);
  const block = blocksOf(bytes, 'PRIVATE KEY').at(0);
  if (block?.isEncrypted) {
    throw new Failure(`--key ${path} is encrypted. Decrypt it first: openssl pkey -in ${path} -out plain.key`);
  }
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    try {
      return createPrivateKey({ key: block?.der ?? bytes, format: 'der', type });
    } catch {
      // It may be of the next type.
    }
  }
  throw new Failure(`--key ${path} holds ${block ? 'a damaged private key' : 'no private key, in PEM or DER'}`);
}

/** OpenSSL's own reader fails on UTF-16, and on the indents and line ends that editors and pasting leave. */
function blocksOf(bytes: Buffer, kind: string): { der: Buffer; isEncrypted: boolean }[] {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  return [...text.matchAll(BLOCK)]
    .filter(([, label]) => label.endsWith(kind))
    .map(([whole, , body]) => ({
      der: Buffer.from(body.replace(/\\[rn]/g, ''), 'base64'),
      isEncrypted: /BEGIN ENCRYPTED|,ENCRYPTED/.test(whole),
    }));
}
