import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { describeWithProxies, startForwardProxy, withLogin } from '../support/forward-proxies.js';
import { closeLater, deadUrl, embedded, failure, file, MAIN, QUIET_SUCCESS, run, Running } from './command.js';

const LOGIN = ['me', 'hunter2'];

/** Tinyproxy speaks no TLS itself. */
async function behindTls(port, identity) {
  const server = tls.createServer(identity, (outer) => {
    const inner = net.connect(port, '127.0.0.1');
    outer.on('error', () => inner.destroy()).pipe(inner);
    inner.on('error', () => outer.destroy()).pipe(outer);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  closeLater({ close: () => void server.close() });
  return `https://127.0.0.1:${server.address().port}`;
}

function runTrusting(line) {
  const env = { NODE_EXTRA_CA_CERTS: file(certificates().ca) };
  return new Running(process.execPath, [MAIN, ...line.split(' ')], env).ended;
}

describeWithProxies('--proxy', () => {
  test.each(['http', 'socks5h'])('takes pub, sub and doctor through %s', async (scheme) => {
    const { at, url } = await embedded();
    const proxy = closeLater(await startForwardProxy(scheme, { login: LOGIN }));
    const flag = `--proxy ${withLogin(proxy.url, ...LOGIN)}`;
    expect(await run('pub -t a -m hello -r -q 1', at, flag)).toEqual(QUIET_SUCCESS);
    expect(await run('sub -t a -C 1', at, flag)).toEqual({ ...QUIET_SUCCESS, stdout: 'hello\n' });
    const { status, stdout, stderr } = await run('doctor -d', url, flag);
    expect(stdout).toMatch(new RegExp(`^ok +Proxy .* ${proxy.url} opened a tunnel to 127.0.0.1:\\d+\nok +CONNECT`));
    expect(stdout + stderr).not.toContain('hunter2');
    expect(status).toBe(0);
  });

  test('names the proxy that refuses', async () => {
    const { at, url } = await embedded();
    const proxy = closeLater(await startForwardProxy('http', { login: LOGIN }));
    expect(await run('pub -t a -n', at, '--proxy', proxy.url)).toEqual(failure(/the proxy http:.* HTTP 407/));
    const { status, stdout } = await run('doctor', url, '--proxy', proxy.url);
    expect(stdout).toMatch(/^FAILED Proxy .* HTTP 407 .*\n\nLikely cure: Put a login in the proxy URL/);
    expect(status).toBe(1);
  });

  test('takes every transport through an https:// proxy that NODE_EXTRA_CA_CERTS trusts', async () => {
    const { server } = certificates();
    const [plain, secure] = [await embedded(), await embedded({ tls: server })];
    const { port } = closeLater(await startForwardProxy('http', { login: LOGIN }));
    const proxy = withLogin(await behindTls(port, server), ...LOGIN);
    const urls = [plain.url, plain.wsUrl, secure.url, secure.wsUrl];
    expect(urls.map((url) => url.split(':')[0])).toEqual(['mqtt', 'ws', 'mqtts', 'wss']);
    const payload = file(Buffer.alloc(300_000));
    for (const url of urls) {
      expect(await runTrusting(`pub -t a -f ${payload} -r -q 1 --broker ${url} --proxy ${proxy}`)).toEqual(
        QUIET_SUCCESS,
      );
    }
  });
});

test('an https:// proxy must have a certificate for its name', async () => {
  const proxy = await behindTls(1, certificates().authority.issue('other', { names: ['other.example'] }));
  expect(await runTrusting(`pub -t a -n --broker ${await deadUrl()} --proxy ${proxy}`)).toEqual(
    failure(/the proxy https:.* has a certificate for another name/),
  );
});

test.each([
  [['me:hunter2@127.0.0.1'], /must start with http:/],
  [[''], /leave --proxy out/],
  [['http://me:hunter2@127.0.0.1:1', '--proxy', 'http://me:hunter2@127.0.0.1:2'], /only once/],
])('--proxy %j is refused without its password', async (values, words) => {
  const ended = await run('pub -t a -n --broker', await deadUrl(), '--proxy', values);
  expect(ended).toEqual(failure(words));
  expect(ended.stderr).not.toContain('hunter2');
});
