import { expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { embedded, failure, file, QUIET_SUCCESS, run, start } from './command.js';

async function startCommand(flags: string) {
  const running = start('broker', flags);
  await running.prints('\nws');
  const [url, wsUrl] = running.stdout.split('\n');
  return { running, url, wsUrl };
}

test('it prints its URLs, serves pub and sub, and stops on Ctrl-C', async () => {
  const { running, url, wsUrl } = await startCommand('--port 0');
  expect(url).toMatch(/^mqtt:\/\/127\.0\.0\.1:\d+$/);
  await run(`pub --broker ${url} -t a -m hello -r -q 1`);
  const sub = start(`sub --broker ${wsUrl} -t a`);
  await sub.prints('hello');
  expect(await running.interrupt()).toMatchObject({ status: 0, stdout: `${url}\n${wsUrl}\n` });
  await sub.says('shutting down');
});

test('--auth and TLS decide who gets in', async () => {
  const { ca, server, client } = certificates();
  const auth = {
    authentication: [{ name: 'client', method: 'client_cert' }],
    authorization: [{ topic: '#', allow: { pub: ['client'] } }],
  };
  const trust = `--cafile ${file(ca)}`;
  const identity = ({ cert, key }: typeof client) => `--cert ${file(cert)} --key ${file(key)}`;
  const { running, url } = await startCommand(
    `-p 0 -v --auth ${file(JSON.stringify(auth))} ${trust} ${identity(server)}`,
  );
  const pub = `pub --broker ${url} -t a -n -r -q 1 -i pump ${trust}`;
  expect(await run(pub, identity(client))).toEqual(QUIET_SUCCESS);
  await running.says('"pump"');
  expect(await run(pub)).toEqual(failure(/not authorized|user name/));
});

test('a port in use and a faulty auth file each get one line', async () => {
  const { port } = await embedded();
  expect(await run(`broker -p ${port}`)).toEqual(failure(/is in use.*--port 0/));
  expect(await run(`broker -p 0 --ws-port ${port}`)).toEqual(failure(/is in use.*--ws-port 0/));
  expect(await run(`broker -p 0 --auth ${file('{\n"groups": [,]\n}')}`)).toEqual(failure(/line 2/));
});
