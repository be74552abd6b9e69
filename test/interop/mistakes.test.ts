import { expect, test } from '@jest/globals';
import { certificates, createAuthority } from '../support/certificates.js';
import { freePorts } from '../support/mosquitto.js';
import { describeOnEachBroker } from './brokers.js';
import { runNode } from './harness.js';

const { ca } = certificates();
const users = { pump: 'right-secret' };

function run(options) {
  return runNode('test/interop/programs/connect.js', JSON.stringify(options));
}

/** The first line that a program with default logging writes to stderr. */
async function firstComplaint(options) {
  const program = run(options);
  await program.until(() => program.stderr.includes('\n'));
  expect(program.stdout).toBe('');
  return program.stderr.split('\n')[0];
}

test('stderr explains a port that nothing listens on', async () => {
  const [port] = await freePorts(1);
  expect(await firstComplaint({ brokers: `127.0.0.1:${port}` })).toContain(
    `mqtt://127.0.0.1:${port}: connection refused. Check that the broker is running`,
  );
});

describeOnEachBroker((start) => {
  test('with the right password a program says nothing, and ends by itself', async () => {
    const program = run({ brokers: (await start({ users })).url, username: 'pump', password: users.pump });
    expect([await program.exited, program.stdout, program.stderr]).toEqual([0, '', '']);
  });

  test('stderr explains a wrong password, and does not show it', async () => {
    const { url } = await start({ users });
    const line = await firstComplaint({ brokers: url.replace('//', '//pump:wrong-secret@') });
    expect(line).toContain(url);
    expect(line).toMatch(/Check username and password/);
    expect(line).not.toContain('wrong-secret');
  });

  test('stderr explains a missing password', async () => {
    expect(await firstComplaint({ brokers: (await start({ users })).url })).toMatch(/set username and password/);
  });

  test.each([
    ['mqtt', 'tls', /TLS/],
    ['mqtts', 'tcp', /not speak TLS|mqtt:\/\/ /],
    ['mqtt', 'ws', /HTTP|WebSocket/],
    ['ws', 'tcp', /try mqtt:\/\//],
    ['ws', 'wss', /wss:\/\//],
    ['wss', 'ws', /not speak TLS|ws:\/\/ /],
  ])('stderr explains %s:// to a %s port', async (scheme, listener, cure) => {
    const { port } = await start({ listener });
    expect(await firstComplaint({ brokers: `${scheme}://127.0.0.1:${port}` })).toMatch(cure);
  });

  test.each(['tls', 'wss'])('stderr explains a certificate of an unknown authority over %s', async (listener) => {
    expect(await firstComplaint({ brokers: (await start({ listener })).url })).toMatch(
      /not signed by a trusted.*tls\.ca/,
    );
  });

  test('stderr explains a certificate for another name', async () => {
    const { url } = await start({ listener: 'tls' });
    const line = await firstComplaint({ brokers: url, tls: { ca, servername: 'other.test' } });
    expect(line).toMatch(/certificate is for another name.*localhost.*other\.test/);
  });

  test('stderr explains a missing client certificate', async () => {
    const { url } = await start({ listener: 'mtls' });
    expect(await firstComplaint({ brokers: url, tls: { ca } })).toMatch(/certificate/);
  });

  test('stderr explains a client certificate that the broker does not trust', async () => {
    const { url } = await start({ listener: 'mtls' });
    const stranger = createAuthority('Another authority').issue('client');
    const line = await firstComplaint({ brokers: url, tls: { ca, ...stranger } });
    expect(line).toMatch(/certificate/);
    expect(line).not.toContain('PRIVATE KEY');
  });
});
