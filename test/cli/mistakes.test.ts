import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { deadUrl, embedded, failure, folder, MAIN, run, shell } from './command.js';

test.each([
  ['pubb', /unknown command 'pubb'.*Did you mean pub/],
  ['publish -h 127.0.0.1 -t a -m x', /unknown command 'publish'/],
  ['subscribe --help', /unknown command 'subscribe'/],
  ['-h 127.0.0.1 pub -t a -m x', /the command comes first/],
  ['-t a -h 127.0.0.1', /the command comes first/],
  ['pub AT -t a -n --will-payload gone', /--will-payload needs --will-topic/],
  ['pub AT -t a -n --will-retain', /--will-retain needs --will-topic/],
  ['sub AT -t a --will-qos 0', /--will-qos needs --will-topic/],
  ['sub AT -t a --will-topic w --will-qos 3', /--will-qos.*from 0 to 2/],
  ['sub AT -t a --will-topic w/#', /--will-topic "w\/#"/],
  ['sub AT -t a --will-topic w --will-payload caf\ufffd', /only UTF-8/],
  ['sub AT -t a -R --retained-only', /--retained-only.*cannot be used with.*-R/],
  ['help nothing', /unknown command 'nothing'/],
  ['pub AT -m x', /needs a topic/],
  ['pub AT -t a', /needs a message/],
  ['pub AT -t a -t b -m x', /takes one topic/],
  ['pub AT -t a/# -m x', /only for subscribing/],
  ['pub AT -t a -m x -m y', /-m may be given only once/],
  ['pub AT -t a -m x -l', /-m.*cannot be used with.*-l/],
  ['pub AT -t a -m two words', /needs quotes/],
  ['pub AT -t a -m caf\ufffd', /only UTF-8/],
  ['pub AT -t a -m x -q 3', /-q.*from 0 to 2/],
  ['pub AT -t a -m x -k 1.5', /-k.*whole number/],
  ['pub AT -t a -m x -V mqttv31', /Give mqttv5 or mqttv311/],
  ['sub AT -t a -V 311 -c -i me -x 60', /-x needs MQTT 5/],
  ['pub AT -t a -m x -c', /-c needs -i/],
  ['pub AT -t a -m x --store DIR', /--store needs -i/],
  ['pub AT -i a --store DIR/typo', /there is no store in/],
  ['pub AT -t a -s', /input is empty.*-n/],
  ['pub AT -t a -f DIR/none', /cannot read -f .*none: there is no such file/],
  ['pub AT -t a -f DIR', /it is a folder/],
  ['pub AT -t a -m x -p 1', /--broker.*cannot be used with.*-p/],
  ['pub AT -t a -m x --cafile DIR', /--cafile is for TLS/],
  ['pub AT -t a -m x --insecure', /--insecure is for TLS/],
  ['pub AT -t a -m x -h', /-h.*argument missing/],
  ['pub -h URL -t a -m x', /a URL after --broker/],
  ['pub -L URL -m x', /needs a topic/],
  ['pub -L wURL/a -m x', /-L takes mqtt/],
  ['pub -p 70000 -t a -m x', /from 1 to 65535/],
  ['pub --broker URL/a -m x -t a', /a topic goes after -t/],
  ['pub AT -t a -l --repeat 2', /--repeat.*cannot be used with.*-l/],
  ['pub AT -t a -n --repeat 0', /--repeat.*1 or more/],
  ['pub AT -t a -n --repeat 2 --repeat-delay 0,5', /--repeat-delay.*such as 0\.5/],
  ['pub AT -t a -n --repeat-delay 1', /--repeat-delay needs --repeat/],
  ['pub AT --json -t a', /--json.*cannot be used with.*-t/],
  ['pub -L URL/a --json', /-L must have none/],
  ['pub AT --json -f DIR/none', /cannot read -f .*none: there is no such file/],
  ['sub AT -t a -T a/#/b', /-T.*the whole last level/],
  ['sub AT -t a -T a+', /-T.*a whole level/],
  ['sub AT -t a -i a --store DIR --remove-retained', /--remove-retained.*cannot be used with.*--store/],
  ['sub AT -t a -V 311 --retain-as-published', /3\.1\.1.*--retain-as-published/],
  ['sub AT', /needs a topic/],
  ['sub AT -t a/#/b', /not the whole last level/],
  ['sub AT -t a -C 0', /-C.*1 or more/],
  ['sub AT -t a -W 0', /-W.*whole number/],
  ['sub AT -t a --json -N', /cannot be used with/],
  ['doctor', /missing required argument 'url'/],
  ['doctor xURL', /unknown scheme/],
  ['doctor URL,URL', /one broker at a time/],
  ['doctor URL -t #', /cannot hold \+ or #/],
  ['doctor URL --receive a/# -m x', /one exact topic/],
  ['doctor URL --sender-username me', /need --receive/],
  ['doctor URL --receive a -m x -i me --sender-id me --take-over', /must differ/],
  ['queue DIR/none', /there is no store in/],
  ['broker -p 0 --auth DIR/none', /auth file .*none/],
  ['broker -p 0 --cert DIR', /--cert and --key go together/],
])('"%s" gets one line that names the mistake', async (line, words) => {
  const { at, url } = await embedded();
  const filledIn = line.replace('AT', at).replaceAll('URL', url).replace('DIR', folder());
  expect(await run(filledIn)).toEqual(failure(words));
});

test('an unset variable as the topic or the client id is refused', async () => {
  const { at } = await embedded();
  expect(await run('pub -n', at, ['-t', ''])).toEqual(failure(/the topic is empty/));
  expect(await run('sub -t a -c', at, ['-i', ''])).toEqual(failure(/-i.*empty/));
});

test('a folder as the input is not taken for empty input', async () => {
  const { at } = await embedded();
  expect(await shell(`holdfast-mqtt pub ${at} -t a -l < ${folder()}`).ended).toEqual(failure(/it is a folder/));
});

test.each(['pub -t a -m x', 'sub -t a'])(
  '%s gives up with one line when no broker answers at the start',
  async (line) => {
    const [first, second] = [await deadUrl(), await deadUrl()];
    const bothCauses = new RegExp(`${first}: connection refused.*${second}: connection refused`);
    expect(await run(line, `--broker ${first} --broker ${second}`)).toEqual(failure(bothCauses));
  },
);

test('no complaint, and no debug log, repeats a password', async () => {
  const url = (await deadUrl()).replace('//', '//me:hunter2@');
  for (const line of [
    `pub -t a -n --broker ${url} --password=hunter2`,
    `pub -t a -n --broker ${url} -Zhunter2`,
    `pub -t a -n --broker ${url} -d`,
    `pub -n -L x${url}/a`,
    `pub -t a -n -h ${url}`,
    `doctor ${url}`,
    url,
  ]) {
    const { status, stdout, stderr } = await run(line);
    expect(status).toBe(1);
    expect(stdout + stderr).not.toContain('hunter2');
  }
});

test('help and the version go to stdout, and no command at all is a mistake that shows the help', async () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  expect(await run('--version')).toEqual({ status: 0, stdout: `${version}\n`, stderr: '' });
  expect(await run('-h')).toMatchObject({ status: 0, stdout: expect.stringContaining('doctor') });
  expect(await run('help sub')).toEqual(await run('sub --help'));
  expect(await run()).toMatchObject({ status: 1, stderr: expect.stringContaining('Usage:') });
  expect(readFileSync(MAIN, 'utf8')).toMatch(/^#!\/usr\/bin\/env node\n/);
});

test.each(['pub', 'sub', 'request', 'doctor', 'queue', 'broker'])(
  'the manual has every flag of %s',
  async (command) => {
    const manual = readFileSync(new URL('../../docs/reference/command-line.md', import.meta.url), 'utf8');
    const flags = (await run(command, '--help')).stdout.match(/(?<=^ {2})-[\w-]+/gm) ?? [];
    expect(flags.length).toBeGreaterThan(1);
    expect(flags.filter((flag) => !new RegExp(`\`${flag}[\` ]`).test(manual))).toEqual([]);
  },
);
