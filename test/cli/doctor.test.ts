import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, test } from '@jest/globals';
import { CLOSE, onConnect, openStage, SILENCE } from '../advice/stage.js';
import { certificates } from '../support/certificates.js';
import { client, closeLater, deadUrl, embedded, run, start } from './command.js';

function finding(step: string, cause: RegExp, cure: RegExp) {
  const pattern = `FAILED ${step} +[\\d.]+ ms .*(${cause.source}).*\\n\\nLikely cure: .*(${cure.source})`;
  return { status: 1, stdout: expect.stringMatching(new RegExp(pattern)), stderr: '' };
}

test('a healthy broker gets each step with its time, and its limits', async () => {
  const limits = { receiveMaximum: 7, maximumQos: 0, maxPacketBytes: 131_072, retainAvailable: false } as const;
  const { status, stdout, stderr } = await run('doctor', (await embedded({ limits })).url);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout.match(/^ok .* \d+\.\d ms {2}\S/gm)).toHaveLength(5);
  expect(stdout).toMatch(/Highest QoS +0\n.*in flight +7\n.*packet +128 KiB\n[^]*Retained messages +no\n/);
});

test('it names the version of MQTT, and what is missing on 3.1.1', async () => {
  const [both, old] = [await embedded(), await embedded({ protocolVersions: [4] })];
  const modern = await run('doctor', both.url);
  expect(modern.stdout).toMatch(/Protocol +MQTT 5\n/);
  expect(modern.stdout).not.toMatch(/Missing|note/);

  const [asked, fallen] = [await run('doctor -V mqttv311', both.url), await run('doctor', old.url)];
  for (const { status, stdout } of [asked, fallen]) {
    expect(status).toBe(0);
    expect(stdout).toMatch(/Protocol +MQTT 3\.1\.1[^]*Missing on MQTT 3\.1\.1\n +Reason codes/);
    expect(stdout).not.toContain('Highest QoS');
  }
  expect(fallen.stdout).toMatch(/^note +CONNECT +the broker does not speak MQTT 5: trying MQTT 3\.1\.1$/m);
  expect(await run('doctor -V 5', old.url)).toEqual(finding('CONNECT', /3\.1\.1 only/, /Leave out -V/));
});

test.each([CLOSE, SILENCE])('%s after a CONNECT of MQTT 5 makes it try 3.1.1', async (answer) => {
  const { port } = await openStage(onConnect((_, version) => version === 5 && answer));
  const { status, stdout } = await run(`doctor -W 2 127.0.0.1:${port}`);
  expect(status).toBe(1);
  expect(stdout).toMatch(/note +CONNECT .*trying MQTT 3\.1\.1\n[^]*ok +Round trip[^]*Likely cure: .*give -V mqttv311/);
  expect((await run(`doctor -W 2 -V 5 127.0.0.1:${port}`)).stdout).not.toContain('trying');
});

test('a broker that hangs up on MQTT 5 and refuses 3.1.1 gets no advice about -V', async () => {
  const { port } = await openStage(onConnect((_, version) => (version === 5 ? CLOSE : 0x84)));
  const result = await run(`doctor 127.0.0.1:${port}`);
  expect(result).toEqual(finding('CONNECT', /protocol version/, /only MQTT 3\.1,/));
  expect(result.stdout).not.toContain('-V');
});

test("a full stop in a broker's own words does not pass for a cure", async () => {
  const refusal = { type: 'connack', reasonCode: 0x8a, properties: { reasonString: 'No. Go away' } };
  const { port } = await openStage(onConnect(() => refusal));
  expect(await run(`doctor 127.0.0.1:${port}`)).toEqual(finding('CONNECT', /\(No\. Go away\)/, /lift the ban/));
});

test('a closed port', async () => {
  expect(await run('doctor', await deadUrl())).toEqual(finding('TCP', /connection refused/, /broker is running/));
});

test('an authority that is not trusted, and plain MQTT at a TLS port', async () => {
  const { url } = await embedded({ tls: certificates().server });
  expect(await run('doctor', url)).toEqual(finding('TLS', /not signed by a trusted/, /--cafile/));
  expect(await run('doctor', url.replace('mqtts', 'mqtt'))).toEqual(finding('CONNECT', /./, /mqtts:\/\//));
});

test('a web server where a broker was expected', async () => {
  const server = closeLater(createServer((_request, response) => response.writeHead(404).end()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  expect(await run(`doctor ws://127.0.0.1:${port}`)).toEqual(finding('WebSocket', /404/, /path/));
  expect(await run(`doctor ws://127.0.0.1:${port}/a`)).toEqual(finding('WebSocket', /404/, /often \/mqtt or \/ws\)/));
  expect(await run(`doctor ws://127.0.0.1:${port}/mqtt`)).toEqual(finding('WebSocket', /404/, /often \/ws\)/));
  expect(await run(`doctor ws://127.0.0.1:${port}/ws?a=b`)).toEqual(finding('WebSocket', /404/, /often \/mqtt\)/));
  expect(await run(`doctor 127.0.0.1:${port}`)).toEqual(finding('CONNECT', /HTTP/, /ws:\/\//));
});

test('a wrong password, a forbidden topic, and the flags that cure them', async () => {
  const { url } = await embedded({
    auth: {
      authentication: [{ name: 'pump', method: 'plain_password', password: 'secret' }],
      authorization: [
        { topic: 'plant/#', allow: { pub: ['pump'], sub: ['pump'] } },
        { topic: 'news/#', allow: { sub: ['pump'] } },
      ],
    },
  });
  const login = '-u pump -P secret';
  expect(await run('doctor -u pump -P guess', url)).toEqual(finding('CONNECT', /password|authorized/, /-u and -P/));
  expect(await run('doctor', url, login)).toEqual(finding('Subscribe', /not authorized/, /-t/));
  expect(await run('doctor -t news', url, login)).toEqual(finding('Publish', /not authorized/, /-t/));
  expect(await run('doctor -t plant', url, login)).toMatchObject({ status: 0 });
});

test('a broker that refuses everyone, one that is silent, and Ctrl-C while waiting for it', async () => {
  const broker = await embedded();
  broker.refuse();
  expect(await run('doctor', broker.url)).toEqual(finding('CONNECT', /unavailable/, /later/));
  broker.freeze();
  expect(await run('doctor -W 2', broker.url)).toEqual(finding('CONNECT', /no CONNACK/, /load balancer/));
  const doctor = start('doctor', broker.url);
  await doctor.prints('TCP');
  expect(await doctor.interrupt()).toMatchObject({ status: 130, stderr: '' });
});

test.each([5, 4])('with -i on version %i it leaves a session and its backlog, and makes none', async (version) => {
  const { url } = await embedded({ protocolVersions: [version] });
  const device = await client(url, { clientId: 'device' });
  await device.subscribe('commands');
  await device.close();
  await (await client(url)).publish('commands', 'open');

  expect(await run('doctor -i device', url)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('session present'),
  });
  expect((await (await client(url, { clientId: 'device' })).receive()).text()).toBe('open');
  await run('doctor -i newcomer', url);
  expect((await client(url, { clientId: 'newcomer' })).connection?.sessionPresent).toBe(false);
});
