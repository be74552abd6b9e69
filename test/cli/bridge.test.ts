import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { startProxy } from '../support/proxy.js';
import { untilBridged, watcher } from './bridge-support.js';
import {
  client,
  closeLater,
  deadUrl,
  embedded,
  failure,
  file,
  folder,
  numbers,
  onTerminal,
  QUIET_SUCCESS,
  run,
  start,
  testOnTerminal,
} from './command.js';

test.each([
  ['--to FAR --out a -i x', /--from/],
  ['--from NEAR --to FAR -i x', /needs something to carry/],
  ['--from NEAR --to FAR --out a', /needs -i/],
  ['--from NEAR --to NEAR --out a -i x', /name the same broker/],
  ['--from NEAR --to FAR --out a -i x --prefix site', /must end with a slash, as in site\//],
  ['--from NEAR --to FAR --out a -i x --prefix +/', /cannot hold \+ or #/],
  ['--from NEAR --to FAR --out a/#/b -i x', /"a\/#\/b" has a #/],
  ['--from NEAR --to FAR --out a -i x --insecure', /is for TLS/],
  ['--from NEAR --to DEAD --out a -i x', /--to: cannot connect.*refused/],
  ['--from DEAD --to FAR --out a -i x', /--from: cannot connect.*refused/],
  [
    '--from NEAR --to FAR --out # --in cmd/# --prefix site/ -i x -V 311',
    /"site\/cmd\/x" would be carried back.*3\.1\.1/,
  ],
  ['--from NEAR --to FAR --out a -i x --store FILE', /store|folder/],
])('bridge %s is a mistake', async (line, words) => {
  const values = { NEAR: (await embedded()).url, FAR: (await embedded()).url, DEAD: await deadUrl(), FILE: file('') };
  expect(
    await run(
      'bridge',
      line.replace(/NEAR|FAR|DEAD|FILE/g, (name) => values[name]),
    ),
  ).toEqual(failure(words));
});

test.each(['mqttv5', 'mqttv311'])(
  'with -V %s, --out gains the prefix and --in loses it, and SIGTERM ends it quietly',
  async (version) => {
    const [near, far] = [await embedded(), await embedded()];
    const [here, there] = [await watcher(near.url), await watcher(far.url)];
    const filters = '--out up/# --out also --in down/# --in site-7/whole';
    const running = start(`bridge --from ${near.url} --to ${far.url} ${filters} --prefix site-7/ -i x -V ${version}`);
    for (const topic of ['up/a', 'also']) await untilBridged(here.client, topic, there, `site-7/${topic}`);
    for (const topic of ['down/a', 'whole']) await untilBridged(there.client, `site-7/${topic}`, here, topic);
    expect(await running.interrupt('SIGTERM')).toEqual(QUIET_SUCCESS);
  },
);

test('a message that cannot be carried is named and counted, and the others go on', async () => {
  const [near, far] = [await embedded(), await embedded({ limits: { maxPacketBytes: 500 } })];
  const [here, there] = [await watcher(near.url), await watcher(far.url)];
  const running = start(`bridge --from ${near.url} --to ${far.url} --out # --in # --prefix site/ -i x`);
  await untilBridged(here.client, 'up', there, 'site/up');
  await untilBridged(there.client, 'site/down', here, 'down');
  await there.client.publish('site/', 'nameless');
  await running.says('dropped a message on "site/": without the prefix');
  for (let count = 0; count < 20; count++) await here.client.publish('large', 'x'.repeat(600));
  await untilBridged(here.client, 'after', there, 'site/after');

  const { status, stderr } = await running.interrupt();
  const lines = stderr.trimEnd().split('\n');
  expect([status, lines.length, lines.at(-1)]).toEqual([0, 11, 'holdfast-mqtt: 21 messages dropped in this run']);
  expect(lines[1]).toMatch(/dropped a message on "site\/large": .*limit is 500$/);
});

test('the TLS and login flags apply to --to, and --from has its login in its URL', async () => {
  const { ca, server } = certificates();
  const authOf = (name) => ({
    authentication: [{ name, method: 'plain_password', password: 'secret' }],
    authorization: [{ topic: '#', allow: { pub: ['@any'], sub: ['@any'] } }],
  });
  const [near, far] = [
    await embedded({ auth: authOf('site') }),
    await embedded({ auth: authOf('cloud'), tls: server }),
  ];
  const withLogin = near.url.replace('//', '//site:secret@');
  const rest = `--to ${far.url} --cafile ${file(ca)} -u cloud -P secret --out # -i x`;
  expect(await run(`bridge --from ${near.url}`, rest)).toEqual(
    failure(/--from: .*the login of --from goes in its URL/),
  );

  const office = await client(far.url, { tls: { ca }, username: 'cloud', password: 'secret' });
  const messages = await office.subscribe('#');
  await (await client(withLogin)).publish('a', 'one', { retain: true });
  start(`bridge --from ${withLogin}`, rest);
  expect((await messages.receive()).text()).toBe('one');
});

test('with a store it starts while the far broker is down, and says what it leaves there', async () => {
  const [near, store] = [await embedded(), folder()];
  await (await client(near.url)).publish('a', 'one', { retain: true });
  const running = start(`bridge --from ${near.url} --to ${await deadUrl()} --out # -i x --store ${store}`);
  await running.says('--to: cannot connect');
  while (!(await run('queue', store, '--json')).stdout.includes('"one"'));
  expect(await running.interrupt('SIGTERM')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining(`1 message left in ${store}`),
  });
});

testOnTerminal('a terminal shows each side, what is queued and the rate, and is left clean', async () => {
  const [near, far] = [await embedded(), await embedded()];
  const link = closeLater(await startProxy(Number(far.port)));
  const [device, office] = [await client(near.url), await watcher(far.url)];
  const running = onTerminal(`holdfast-mqtt bridge --from ${near.url} --to ${link.url} --out a --in b -i x`);
  await running.prints('from online, to online | out 0/s, 0 queued | in 0/s, 0 queued');
  far.refuse();
  link.cutNow();
  await running.prints('to offline');
  await Promise.all(numbers(1200).map((text) => device.publish('a', text)));
  await running.prints('from online, to offline | out 0/s, 1,200 queued');
  link.throttle(10_000, 'up');
  far.accept();
  await office.upTo('a', 1199);
  running.child.stdin.write('\x03');

  const { status, stdout } = await running.ended;
  expect(stdout).toMatch(/to online \| out [1-9][\d,]*\/s/);
  expect([status, stdout.endsWith('\r\x1b[K')]).toEqual([0, true]);
});

test('the manual has every flag', async () => {
  const page = readFileSync(new URL('../../docs/reference/command-line.md', import.meta.url), 'utf8');
  const [manual] = /^## `bridge`\n[^]*?^## /m.exec(page);
  const flags = (await run('bridge --help')).stdout.match(/(?<=^ {2})-[\w-]+/gm);
  expect(flags).toContain('--prefix');
  expect(flags.filter((flag) => !new RegExp(`\`${flag}[\` ]`).test(manual))).toEqual([]);
});
