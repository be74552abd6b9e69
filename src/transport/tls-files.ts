import type { TlsOptions } from '../base/network-options.js';

const PEM_OPTIONS = { ca: 'CERTIFICATE', cert: 'CERTIFICATE', key: 'PRIVATE KEY', crl: 'CRL' } as const;

/**
 * What is wrong with the certificates and keys, if anything. Node skips a `ca` that it cannot read, which would
 * surface as an untrusted broker. The words never quote a value: it may be a key.
 */
export function tlsFileProblem(tls: TlsOptions): string | undefined {
  for (const [name, label] of Object.entries(PEM_OPTIONS)) {
    for (const entry of entriesOf(tls[name as keyof typeof PEM_OPTIONS])) {
      const problem = pemProblem((entry as { pem?: unknown }).pem ?? entry, label);
      if (problem !== undefined) return `tls.${name} ${problem}`;
    }
  }
  if (entriesOf(tls.pfx).some((entry) => typeof entry === 'string')) {
    return "tls.pfx must be the file's bytes, not its path or text. Pass readFileSync(path)";
  }
  if (tls.cert && !tls.key && !tls.privateKeyEngine) return 'tls.cert needs its private key. Pass tls.key as well';
  if (tls.key && !tls.cert && !tls.clientCertEngine) return 'tls.key needs its certificate. Pass tls.cert as well';
  return undefined;
}

function entriesOf(option: unknown): unknown[] {
  return [option].flat().filter((entry) => entry !== undefined && entry !== null);
}

function pemProblem(value: unknown, label: string): string | undefined {
  if (typeof value !== 'string' && !ArrayBuffer.isView(value)) {
    return "must be a PEM file's contents, as a string or bytes. Pass readFileSync(path)";
  }
  const text =
    typeof value === 'string' ? value : Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString();
  if (text.trim() === '') return 'is empty';
  if (!text.includes('-----BEGIN ')) {
    return typeof value === 'string' && !text.trim().includes('\n')
      ? "looks like a path, but must be the file's contents. Pass readFileSync(path)"
      : 'is not PEM, which starts with -----BEGIN. Convert the file, or save it as UTF-8';
  }
  if (!text.includes(`${label}-----`)) return `holds no ${label.toLowerCase()}. Check that it is the right file`;
  if (!text.trim().includes('\n')) return 'has lost its line breaks. If they became \\n, turn them back';
  return undefined;
}
