import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { startProxy } from '../support/proxy.js';
import {
  asLines,
  client,
  closeLater,
  deadUrl,
  embedded,
  failure,
  feed,
  file,
  folder,
  listen,
  numbers,
  onTerminal,
  plateau,
  QUIET_SUCCESS,
  run,
  shell,
  start,
  testOnTerminal,
  until,
} from './command.js';

test('-l sends each line as it comes, and a last line that has no line feed', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const pub = start('pub -t a -l', at);
  pub.child.stdin.write('one\ntw');
  expect(await received(1)).toEqual(['one']);
  pub.child.stdin.end(Buffer.from('o\n\n\0\xff\nlast', 'latin1'));
  expect(await pub.ended).toEqual(QUIET_SUCCESS);
  expect(await received(5)).toEqual(['one', 'two', '', '\0\xff', 'last']);
});

test('-l with no input succeeds', async () => {
  expect(await run('pub -t a -l', (await embedded()).at)).toEqual(QUIET_SUCCESS);
});

test('-l points out a file from Windows, and --text cleans it', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const utf16 = Buffer.from('\ufeffe\r\nf\r\n', 'utf16le');
  expect(await feed('a\r\nb\r\n', 'pub -t a -l -q 1', at)).toEqual(failure(/CR LF.*--text/, 0));
  expect(await feed(utf16, 'pub -t a -l -q 1', at)).toEqual(failure(/UTF-16.*--text/));
  expect(await feed('\ufeffc\r\nd\r\n', 'pub -t a -l -q 1 --text', at)).toEqual(QUIET_SUCCESS);
  expect(await feed(utf16, 'pub -t a -l -q 1 --text', at)).toEqual(QUIET_SUCCESS);
  expect(await run('pub -t a -q 1 --text -f', [file(utf16)], at)).toEqual(QUIET_SUCCESS);
  expect(await received(7)).toEqual(['a\r', 'b\r', 'c', 'd', 'e', 'f', 'e\nf\n']);
});

test('--text delivers the lines before one in a legacy code page, and names that one', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const input = Buffer.from('tea\ncaf\xe9\nmilk\n', 'latin1');
  expect(await feed(input, 'pub -t a -l -q 1 --text', at)).toEqual(failure(/line 2 is not valid UTF-8/));
  expect(await received(1)).toEqual(['tea']);
});

test('-l stops reading while the broker is stuck, and loses nothing', async () => {
  const broker = await embedded();
  const received = await listen(broker.url);
  const pub = start('pub -t a -l -q 1', broker.at);
  pub.child.stdin.write('first\n');
  await received(1);
  broker.freeze();
  const lines = numbers(30_000, 100);
  let taken = 0;
  void (async () => {
    for (; taken < lines.length; taken += 100) {
      await new Promise((resolve) => pub.child.stdin.write(asLines(lines.slice(taken, taken + 100)), resolve));
    }
    pub.child.stdin.end();
  })();
  expect(await plateau(() => taken)).toBeLessThan(20_000);
  broker.thaw();
  expect(await pub.ended).toEqual(QUIET_SUCCESS);
  expect(await received(30_001)).toEqual(['first', ...lines]);
});

test('QoS 2 lines arrive once and in order through a link that keeps breaking, with no -c', async () => {
  const { url, port } = await embedded({ limits: { receiveMaximum: 20 } });
  const proxy = closeLater(await startProxy(Number(port), { minBytes: 9000, maxBytes: 11_000, direction: 'up' }));
  const received = await listen(url);
  const { status, stderr } = await feed(asLines(numbers(1200)), `pub -t a -l -q 2 --broker ${proxy.url}`);
  expect(status).toBe(0);
  expect(stderr).toMatch(/disconnected from.*\n.*connected to/);
  expect(await received(1200)).toEqual(numbers(1200));
});

test('a broken link at QoS 0 is owned up to', async () => {
  const broker = await embedded();
  const received = await listen(broker.url);
  const pub = start('pub -t a -l', broker.at);
  pub.child.stdin.write('one\n');
  await received(1);
  broker.dropConnections();
  await pub.says('connected to');
  pub.child.stdin.end();
  expect(await pub.ended).toMatchObject({ status: 1, stderr: expect.stringContaining('may have been lost') });
});

test('a line that the broker cannot take is named, the others go on, and the status is 1', async () => {
  const { at, url } = await embedded({ limits: { maxPacketBytes: 200 } });
  const received = await listen(url);
  const { status, stderr } = await feed(`a\n${'x'.repeat(300)}\nb\n`, 'pub -t a -l -q 1', at);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^.*not delivered: "x+"\.\.\. \(300 bytes\): .*200.*\n.*1 of 3 messages was not delivered\n$/);
  expect(await received(2)).toEqual(['a', 'b']);
});

test('of many refused lines ten are named, and a single refused message gets one line', async () => {
  const { at } = await embedded({ auth: { authentication: [{ name: 'guest', method: 'anonymous' }] } });
  const { status, stderr } = await feed(asLines(numbers(1500)), 'pub -t a -l -q 1', at);
  expect(status).toBe(1);
  expect(stderr.match(/not delivered: "\d+".*not authorized/g)).toHaveLength(10);
  expect(stderr).toContain('1,500 of 1,500 messages were not delivered');
  expect(await run('pub -t a -m x -q 1', at)).toEqual(failure(/refused the message: not authorized/));
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
] as const)('%s counts what the broker has not confirmed', async (signal, status) => {
  const { url, port } = await embedded();
  const proxy = closeLater(await startProxy(Number(port)));
  const received = await listen(url);
  const pub = start(`pub -t a -l -q 1 --broker ${proxy.url}`);
  await until('CONNACK', () => proxy.counts.down > 0);
  proxy.silence('down');
  pub.child.stdin.write('one\ntwo\n');
  await received(2);
  const words = /interrupted: 2 of 2 messages were not delivered \(2 had left.*not read to its end/;
  expect(await pub.interrupt(signal)).toEqual(failure(words, status));
});

test('-W and Ctrl-C end the wait for a broker that never answers', async () => {
  const broker = await embedded();
  const proxy = closeLater(await startProxy(Number(broker.port)));
  broker.freeze();
  const pub = start(`pub -t a -m x --broker ${proxy.url}`);
  await until('CONNECT', () => proxy.counts.up > 0);
  expect(await pub.interrupt()).toEqual(failure(/interrupted.*nothing was sent/, 130));
  expect(await run('pub -t a -m x -W 1', broker.at)).toEqual(failure(/timed out.*nothing was sent/, 27));
});

test('the second --broker is used when the first is down, over WebSocket too', async () => {
  const { url, wsUrl } = await embedded();
  const received = await listen(url);
  expect(await run(`pub -t a -m -5 -q 1 --broker ${await deadUrl()} --broker ${wsUrl}`)).toEqual(QUIET_SUCCESS);
  expect(await received(1)).toEqual(['-5']);
});

test('pub -c leaves the messages that wait in its session to their reader', async () => {
  const { at, url } = await embedded();
  const reader = await client(url, { clientId: 'both' });
  await reader.subscribe('in');
  await reader.close();
  await (await client(url)).publish('in', 'waiting');
  expect(await run('pub -t out -m x -q 1 -c -i both', at)).toEqual(failure(/nobody is subscribed/, 0));
  expect(await run('sub -t in -q 1 -c -i both -C 1', at)).toEqual({ ...QUIET_SUCCESS, stdout: 'waiting\n' });
});

test('--store takes messages while no broker answers, and a later run delivers them first', async () => {
  const store = `--store ${join(folder(), 'queue')} -i gateway`;
  const offline = start(`pub -t a -l --broker ${await deadUrl()}`, store);
  offline.child.stdin.end(asLines(numbers(500)));
  await offline.says('connection refused');
  while (!(await run('queue', store.split(' ')[1])).stdout.includes('500 messages'));
  expect(await offline.interrupt()).toMatchObject({
    status: 130,
    stderr: expect.stringMatching(/interrupted: 500 messages stay in .*queue for the next run\n$/),
  });

  const { at, url } = await embedded();
  const received = await listen(url);
  expect(await run('pub -t a -m last', at, store)).toMatchObject({ status: 0 });
  expect(await received(501)).toEqual([...numbers(500), 'last']);
  expect(await run('pub', at, store)).toEqual(QUIET_SUCCESS);
});

test('a store that is in use, or belongs to another client id, gets one line', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const store = `--store ${folder()}`;
  const first = start('pub -t a -l -i one', at, store);
  first.child.stdin.write('x\n');
  await received(1);
  expect(await run('pub -t a -m x -i one', at, store)).toEqual(failure(/in use|another process|locked/));
  first.child.stdin.end();
  await first.ended;
  expect(await feed('x\ny\n', 'pub -t a -l -i two', at, store)).toEqual(failure(/belongs to client id "one"/));
  expect(await run('sub -t a -i two', at, store)).toEqual(failure(/belongs to client id "one"/));
});

test('a store that cannot grow ends the run, and the next one delivers what it took', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const store = `-i a --store ${folder()} ${at}`;
  const lines = numbers(20_000, 100);
  const { status, stderr } = await shell(`ulimit -f 600; holdfast-mqtt pub -t a -l ${store} < ${file(asLines(lines))}`)
    .ended;
  expect(status).toBe(1);
  const counts = /could not be written.*; ([\d,]+) of ([\d,]+) messages were not delivered.*not read to its end\n$/;
  const [failed, read] = (counts.exec(stderr) ?? []).slice(1).map((count) => Number(count.replace(',', '')));
  expect(read).toBeGreaterThan(failed);
  expect(await run('pub -t a -m end', store)).toMatchObject({ status: 0 });
  const payloads = await received(1);
  await until('the last message', () => payloads.includes('end'));
  expect([...new Set(payloads)].slice(0, read - failed)).toEqual(lines.slice(0, read - failed));
});

testOnTerminal('a terminal shows how a long queue drains, and is left clean', async () => {
  const { port } = await embedded({ limits: { receiveMaximum: 10 } });
  const proxy = closeLater(await startProxy(Number(port)));
  proxy.throttle(500, 'down');
  const pub = onTerminal(`holdfast-mqtt pub -t a -l -q 1 --broker ${proxy.url} < ${file(asLines(numbers(5000)))}`);
  await until('progress', () => /delivered [1-9]\d* of 5,000 \(\d+%\), \d+\/s/.test(pub.stdout));
  proxy.heal();
  const { status, stdout } = await pub.ended;
  expect(status).toBe(0);
  expect(stdout.endsWith('\r\x1b[K')).toBe(true);
});

testOnTerminal('lines typed at a terminal are sent, and Ctrl-C there ends it', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const pub = onTerminal(`holdfast-mqtt pub -t a -l -q 1 ${at}`);
  pub.child.stdin.write('typed\n');
  expect(await received(1)).toEqual(['typed']);
  pub.child.stdin.write('\x03');
  expect(await pub.ended).toMatchObject({ status: 130, stdout: expect.not.stringContaining('delivered') });
});
