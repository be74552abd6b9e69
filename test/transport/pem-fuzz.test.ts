import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { readPem } from '../../src/transport/pem.js';
import { tlsFileProblem } from '../../src/transport/tls-files.js';
import { certificates } from '../support/certificates.js';
import { SEEDED } from '../wire/arbitraries.js';
import { SAVED_FORMS } from './pem-forms.js';

const { ca, client } = certificates();
const PIECES = ['', '\\', '\\n', '-', '\0', '=', '-----BEGIN CERTIFICATE-----', '-----END ', 'Proc-Type: 4,ENCRYPTED'];
const edit = fc.tuple(fc.nat(), fc.nat(70), fc.oneof(fc.constantFrom(...PIECES), fc.string({ unit: 'binary' })));

test('a file in any form, with any edits, gives clean blocks or a problem that quotes none of it', () => {
  const problems = new Set();
  const files = fc.constantFrom(['ca', ca, 'certificate'], ['key', client.key, 'private key']);
  const property = fc.property(
    files,
    fc.constantFrom(...SAVED_FORMS),
    fc.array(edit, { maxLength: 3 }),
    ([name, pem, kind], [, save], edits) => {
      let bytes = Buffer.from(save(pem));
      for (const [place, cut, piece] of edits) {
        const at = place % (bytes.length + 1);
        bytes = Buffer.concat([bytes.subarray(0, at), Buffer.from(piece), bytes.subarray(at + cut)]);
      }
      problems.add(tlsFileProblem({ ...client, [name]: bytes })?.replace(/[:,].*/, ''));
      for (const block of readPem(bytes, kind).blocks)
        expect(readPem(block, kind)).toEqual({ blocks: [block], damaged: 0 });
    },
  );
  fc.assert(property, { ...SEEDED, numRuns: 1500 });
  expect([...problems].sort()).toEqual([
    'tls.ca holds a damaged certificate',
    'tls.ca holds no certificate',
    'tls.key holds a damaged private key',
    'tls.key holds no private key',
    undefined,
  ]);
});

test('a megabyte of backslashes is refused', () => {
  expect(tlsFileProblem({ ca: '\\'.repeat(1_000_000) })).toMatch(/holds no certificate/);
});
