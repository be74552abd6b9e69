import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { MqttError } from '../../../src/base/error.js';
import { parseAuthFile } from '../../../src/testing/auth/load.js';
import { parseJson } from '../../../src/testing/auth/parse-json.js';
import { startBroker } from '../../../src/testing/index.js';
import { SEEDED } from '../../wire/arbitraries.js';
import { afterTest, testBroker } from '../harness.js';
import { digest, PLANT_FILE, ZOE } from './plant.js';

const parse = (contents) => parseAuthFile(Buffer.from(contents));
const utf16 = (text) => Buffer.from(text, 'utf16le');

function saved(contents) {
  const folder = mkdtempSync(join(tmpdir(), 'auth-'));
  afterTest(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'auth.json'), contents);
  return join(folder, 'auth.json');
}

test('a # starts a comment only outside a string', () => {
  const { authentication, authorization } = parse(PLANT_FILE);
  expect(authentication.slice(0, 2)).toEqual([
    { name: 'pump', method: 'sha256', salt: 'pepper#1', digest },
    { name: 'zoë', method: 'plain_password', password: ZOE.password },
  ]);
  expect(authorization.map(({ topic }) => topic)).toEqual(['plant/#', 'plant/keys/#', 'plant/keys/+']);
});

test.each([
  ['a byte-order mark', `\ufeff${PLANT_FILE}`],
  ['UTF-16', utf16(`\ufeff${PLANT_FILE}`)],
  ['big-endian UTF-16', utf16(`\ufeff${PLANT_FILE}`).swap16()],
  ['CRLF', PLANT_FILE.replaceAll('\n', '\r\n')],
  ['CR alone', PLANT_FILE.replaceAll('\n', '\r')],
  ['tabs and no-break spaces', PLANT_FILE.replaceAll('\n  ', '\n\t\u00a0')],
  ['a last comment with no line end', `${PLANT_FILE}# end`],
  ['one accent spelt in two ways', PLANT_FILE.replace('zoë', 'zoe\u0308')],
  ['an escaped accent', PLANT_FILE.replace('zoë', 'zo\\u00eb')],
  ['a digest in capitals', PLANT_FILE.replace(digest, digest.toUpperCase())],
  ["mqtt_cpp's field in a certificate entry", PLANT_FILE.replace('"client_cert"', '"client_cert", "field": "CNAME"')],
])('a file with %s reads like the clean one', (_, contents) => {
  expect(parse(contents)).toEqual(parse(PLANT_FILE));
});

test.each([
  ['"client_cert" },', '"client_cert" }', 'line 7: expected a comma or ]'],
  ['"unauthenticated" }', '"unauthenticated" },', 'line 8: a comma comes last before ]'],
  ['"gateway", "method"', '"gateway, method', 'line 6: expected a comma or }'],
  ['"anonymous" }', '"anonymous }', 'line 7: a string has no closing quote'],
  ['pepper#1', 'C:\\pepper', 'line 4: a string holds a control character or a bad escape'],
  ['# The', '// The', 'line 1: expected a value: comments start with #'],
  ['"groups"', '“groups”', 'line 10: expected a name in double quotes: strings take straight double quotes'],
  ['"groups":', '"groups"', 'line 10: expected a colon'],
  ['"groups"', '"authentication"', 'line 10: "authentication" appears twice'],
  [/}\n$/, '', 'line 16: expected a comma or }, but the file ends'],
  [/$/, '{}', 'line 17: expected the end of the file'],
  [/^[^]*$/, '', 'line 1: expected a value, but the file ends'],
  [/^[^]*$/, '['.repeat(100_000), 'line 1: lists and objects are nested too deeply'],
  [/^[^]*$/, '[]', 'the top level must be a plain object'],
  ['"groups"', '"group"', 'the top level has the unknown name "group"'],
  ['"name": "guest", ', '', 'authentication[3]: name must be a string that is not empty, but is missing'],
  ['"name": "guest"', '"name": "@guest"', 'authentication[3] ("@guest"): only the name of a group'],
  ['"name": "guest"', '"name": "a\\u0000"', 'name holds the control character U+0000'],
  ['"name": "guest"', '"name": "zoe\u0308"', 'authentication[3] ("zoë") repeats the name'],
  ['"sha256"', '"md5"', 'authentication[0] ("pump"): method must be one of sha256, plain_password'],
  [digest, digest.slice(1), 'authentication[0] ("pump"): digest must be'],
  ['"pepper#1"', '1', 'authentication[0] ("pump"): salt must be a string'],
  [/"password": ".*€"/, '"password": 1234', 'authentication[1] ("zoë"): password must be given, as a string'],
  ['"client_cert"', '"client_cert", "password": "x"', 'authentication[2] ("gateway") has the unknown name "password"'],
  ['"client_cert"', '"anonymous"', 'authentication[3] ("guest") is a second entry with the method anonymous'],
  ['"client_cert"', '"unauthenticated"', '[4] ("stranger") is a second entry with the method unauthenticated'],
  ['"name": "@staff"', '"name": "staff"', 'groups[0] ("staff"): the name of a group must start with @'],
  ['"name": "@staff"', '"name": "@any"', 'groups[0] ("@any"): @any always holds every user'],
  ['"groups": [', '"groups": [{ "name": "@staff" }, ', 'groups[1] ("@staff") repeats the name'],
  ['["pump"', '["pmup"', 'groups[0] ("@staff"): members[0] is "pmup", and no user has that name'],
  ['["pump"', '["@any"', 'members[0] is "@any", and no user has that name'],
  ['"deny"', '"denied"', 'authorization[1] ("plant/keys/#") has the unknown name "denied"'],
  ['"sub": ["guest"', '"subscribe": ["guest"', 'deny has the unknown name "subscribe": use pub, sub'],
  ['["guest"', '["@guests"', 'deny.sub[0] is "@guests", and no user or group has that name'],
  ['["@staff"]', '"@staff"', 'authorization[0] ("plant/#"): allow.pub must be a list, but is a string'],
  ['"plant/#"', '"plant#"', 'authorization[0] ("plant#"): topic has a # that is not the whole last level'],
  ['"plant/#"', '"$share/g/plant"', 'leave out $share/<group>/'],
  [', "allow": { "pub": ["zoë"] }', '', 'authorization[2] ("plant/keys/+") has neither allow nor deny'],
])('a faulty file is refused with its line or entry: %#', (good, bad, words) => {
  const faulty = PLANT_FILE.replace(good, () => bad);
  for (const contents of [faulty, utf16(`\ufeff${faulty.replaceAll('\n', '\r\n')}`)]) {
    expect(() => parse(contents)).toThrow(words);
    expect(() => parse(contents)).not.toThrow(/pepper|1234|€/);
  }
});

test('a legacy code page is refused, not guessed at', () => {
  expect(() => parse(Buffer.from(PLANT_FILE, 'latin1'))).toThrow('line 5: a character is not valid UTF-8: save');
});

test.each([
  ['UTF-16', utf16(PLANT_FILE)],
  ['big-endian UTF-16', utf16(PLANT_FILE).swap16()],
])('%s with no mark is refused, with the cure', (_, contents) => {
  expect(() => parse(contents)).toThrow(/line 1: .*UTF-16 with no byte-order mark.*save the file as UTF-8/);
});

test('the broker runs on a file as Notepad saves it', async () => {
  const broker = await testBroker({ auth: saved(utf16(`\ufeff${PLANT_FILE.replaceAll('\n', '\r\n')}`)) });
  expect(await (await broker.join(ZOE)).publish('plant/keys/1', 'x')).toMatchObject([{ reasonCode: 0x10 }]);
});

test.each([
  ['faulty', () => saved('{\n,'), 'line 2'],
  ['missing', () => `${saved('')}.old`, 'ENOENT'],
  ['too large', () => saved(' '.repeat(4 * 1024 * 1024 + 1)), 'it is larger than 4 MiB'],
])('startBroker names the file that is %s', async (_, makePath, words) => {
  const auth = makePath();
  const expected = { code: 'invalid-argument', message: expect.stringContaining(`auth file ${auth}: ${words}`) };
  await expect(startBroker({ auth })).rejects.toMatchObject(expected);
});

test('plain JSON is read as JSON.parse reads it', () => {
  const property = fc.property(fc.json({ maxDepth: 5, stringUnit: 'binary' }), (text) => {
    expect(JSON.stringify(parseJson(text))).toBe(JSON.stringify(JSON.parse(text)));
  });
  fc.assert(property, SEEDED);
});

test('any input gives a configuration or an MqttError', () => {
  const tokens = PLANT_FILE.match(/"(?:[^"\\]|\\.)*"|#.*|[^]/g);
  const replacement = fc.oneof(fc.json({ maxDepth: 2 }), fc.constantFrom(...tokens), fc.string({ unit: 'binary' }));
  const edited = fc
    .array(fc.tuple(fc.nat(tokens.length - 1), replacement), { maxLength: 2 })
    .map((edits) => edits.reduce((parts, [at, part]) => parts.with(at, part), tokens).join(''));
  const outcomes = new Set();
  const property = fc.property(fc.oneof(fc.uint8Array(), fc.json(), edited, edited.map(utf16)), (contents) => {
    try {
      parse(contents);
      outcomes.add('read');
    } catch (error) {
      if (!(error instanceof MqttError)) throw error;
      outcomes.add(/^\w+/.exec(error.message)[0]);
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 3000 });
  expect([...outcomes].sort()).toEqual(['authentication', 'authorization', 'groups', 'line', 'read', 'the']);
});
