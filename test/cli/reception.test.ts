import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { client, closeLater, failure, file, numbers, run } from './command.js';

const USERS = { backend: 'b', pump: 'p' };
const BACKEND = 'user backend\ntopic write pumps/#\n';
const PROBE = '--receive pumps/7/cmd -m ping --sender-username backend --sender-pw b';

describeWithMosquitto('doctor --receive on Mosquitto', () => {
  async function site(rule = 'topic read pumps/7/cmd') {
    const broker = closeLater(await startMosquitto({ users: USERS, acl: `${BACKEND}user pump\n${rule}\n` }));
    const as = (username, options?) => client(broker.url, { username, password: USERS[username], ...options });
    return { broker, as, doctor: (...words) => run(`doctor ${broker.url} -u pump -P p ${PROBE}`, ...words) };
  }

  test.each(['5', '311'])('with -V %s it finds a rule that hides the commands', async (version) => {
    const { doctor } = await site('topic read pumps/7/commands');
    const { status, stdout } = await doctor(`-W 2 -V ${version}`);
    expect(status).toBe(1);
    expect(stdout).toMatch(
      /ok +Subscribe.*\nok +Sender.*\nok +Publish.*\nFAILED Receive .*\n\nLikely cure: .*first login read/,
    );
    // Only MQTT 5 shows that the sender is not at fault.
    expect(stdout.includes('let the sender write')).toBe(version === '311');
  });

  test('a running device stays connected, gets the one message, and nothing is retained', async () => {
    const { as, doctor } = await site();
    const device = await as('pump', { clientId: 'pump-7' });
    const commands = await device.subscribe('pumps/7/cmd', { retainAsPublished: true });
    expect(await doctor('-i pump-7')).toEqual(failure(/would disconnect.*--take-over/));
    expect(await doctor('--sender-id pump-7')).toEqual(failure(/would disconnect.*--take-over/));
    expect(await doctor()).toMatchObject({ status: 0, stdout: expect.stringMatching(/^ok +Receive/m), stderr: '' });
    await (await as('backend')).publish('pumps/7/cmd', 'end');
    const [probe, next] = [await commands.receive(), await commands.receive()];
    expect([probe.text(), probe.retain, next.text()]).toEqual(['ping', false, 'end']);
    expect(device.stats().reconnects).toBe(0);
  });

  test('a device that is offline does not get the message later', async () => {
    const { as, doctor } = await site();
    const device = await as('pump', { clientId: 'pump-7' });
    await device.subscribe('pumps/7/cmd');
    await device.close();
    for (const version of ['5', '311']) expect(await doctor('-V', version)).toMatchObject({ status: 0 });
    await sleep(3000);
    await (await as('backend')).publish('pumps/7/cmd', 'real');
    expect((await (await as('pump', { clientId: 'pump-7' })).receive()).text()).toBe('real');
  });

  test.each([5, 4])(
    '--take-over on version %i leaves the subscription, its QoS and its backlog',
    async (protocolVersion) => {
      const { broker, as, doctor } = await site('pattern read pumps/%c/cmd');
      const [backend, device] = [await as('backend'), await as('pump', { clientId: '7', protocolVersion })];
      await device.subscribe('pumps/7/cmd');
      await device.close();
      const backlog = ['ping', ...numbers(50)];
      for (const command of backlog) await backend.publish('pumps/7/cmd', command);
      expect(await doctor(`-i 7 --take-over -V ${protocolVersion === 4 ? 311 : 5}`)).toMatchObject({ status: 0 });
      await backend.publish('pumps/7/cmd', 'later');
      expect(broker.log.match(/: 7 (\d )?pumps/g)).toHaveLength(1);

      const returned = await as('pump', { clientId: '7', protocolVersion });
      for (const command of [...backlog, 'later']) expect((await returned.receive()).text()).toBe(command);
    },
  );

  test("a login in the URL is the first one's, and the sender's faults name its own flags", async () => {
    const { broker } = await site();
    const doctor = `doctor ${broker.url.replace('//', '//pump:p@')} --receive pumps/7/cmd -m ping`;
    expect(await run(doctor, '--sender-username backend --sender-pw b')).toMatchObject({ status: 0 });
    for (const login of [[], '--sender-username backend --sender-pw hunter2']) {
      const { status, stdout } = await run(doctor, login);
      expect(status).toBe(1);
      expect(stdout).toMatch(/FAILED Sender .*\n\nLikely cure: .*--sender-username and --sender-pw/);
      expect(stdout).not.toContain('hunter2');
    }
  });

  test('the sender has the certificate of the first login, unless it has its own', async () => {
    const broker = closeLater(await startMosquitto({ listeners: ['mtls'] }));
    const { ca, client: own } = certificates();
    const [cert, key] = [file(own.cert), file(own.key)];
    const doctor = `doctor ${broker.urlOf('mtls')} --cafile ${file(ca)} --cert ${cert} --key ${key} --receive a -m ping`;
    expect(await run(doctor)).toMatchObject({ status: 0 });
    expect(await run(doctor, `--sender-cert ${cert} --sender-key ${key}`)).toMatchObject({ status: 0 });
    expect(await run(doctor, `--sender-cert ${cert}`)).toEqual(failure(/--sender-cert and --sender-key go together/));
  });
});
