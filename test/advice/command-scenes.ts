/** The advice of `pub --json`, `request` and `doctor --receive`, which needs an input, a responder or a second login. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from '@jest/globals';
import { COMMAND_ADVICE as ADVICE } from '../../src/cli/advice.js';
import { client, closeLater, embedded, feed, listen, QUIET_SUCCESS, run, start, until } from '../cli/command.js';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';

const ANSWERED = { status: 0, stdout: 'answer\n' };

function expectAdvice({ status, stdout, stderr }, advice) {
  expect(status).not.toBe(0);
  expect(stdout + stderr).toContain(advice);
}

async function respond(url, before = () => undefined) {
  const device = await client(url);
  void (await device.subscribe('ask')).forEach(async () => {
    await before();
    await device.publish('reply', 'answer').catch(() => undefined);
  });
}

export const COMMAND_SCENES = {
  async compactJson() {
    const { at, url } = await embedded();
    const received = await listen(url);
    const message = { topic: 'a', payload: 'hello' };
    expectAdvice(await feed(JSON.stringify(message, undefined, 2), 'pub --json', at), ADVICE.compactJson);
    expect(await feed(JSON.stringify(message), 'pub --json', at)).toEqual(QUIET_SUCCESS);
    expect(await received(1)).toEqual(['hello']);
  },
  async giveReplyTopic() {
    const { at, url } = await embedded({ protocolVersions: [4] });
    await respond(url);
    expectAdvice(await run('request -t ask -n', at), ADVICE.giveReplyTopic);
    expect(await run('request -t ask -n -e reply', at)).toMatchObject(ANSWERED);
  },
  async waitLonger() {
    for (const limit of [2, 20]) {
      const { at, url } = await embedded();
      await respond(url, () => sleep(2100));
      const outcome = await run(`request -t ask -n -e reply -W ${limit}`, at);
      if (limit === 2) expectAdvice(outcome, ADVICE.waitLonger);
      else expect(outcome).toMatchObject(ANSWERED);
    }
  },
  async harmlessMessage() {
    const { url } = await embedded();
    const received = await listen(url);
    expectAdvice(await run('doctor --receive a', url), ADVICE.harmlessMessage);
    expect(await run('doctor --receive a -m ping', url)).toMatchObject({ status: 0 });
    expect(await received(1)).toEqual(['ping']);
  },
  async leaveOutId() {
    const { url } = await embedded();
    expectAdvice(await run('doctor --receive a -m ping -i pump', url), ADVICE.leaveOutId);
    expect(await run('doctor --receive a -m ping', url)).toMatchObject({ status: 0 });
  },
  async useOwnSubscription() {
    const { url } = await embedded();
    const doctor = () => run('doctor --receive a -m ping -i pump --take-over -W 2', url);
    await (await client(url, { clientId: 'pump' })).close();
    expectAdvice(await doctor(), ADVICE.useOwnSubscription);
    const device = await client(url, { clientId: 'pump' });
    await device.subscribe('a');
    await device.close();
    expect(await doctor()).toMatchObject({ status: 0 });
  },
};

/** The reply is sent while the link of `request` is down. */
export async function replyInOutage() {
  for (const qos of [0, 1]) {
    const { url, port } = await embedded();
    const proxy = closeLater(await startProxy(Number(port)));
    const replies = await listen(url, 'reply');
    let isAsked = false;
    await respond(url, () => ((isAsked = true), proxy.silence('down')));
    const request = start(`request -t ask -n -e reply -W 4 -q ${qos} --broker ${proxy.url}`);
    await until('the request', () => isAsked);
    await replies(1);
    proxy.cutNow();
    proxy.heal();
    if (qos === 0) expectAdvice(await request.ended, ADVICE.usePubQos1);
    else expect(await request.ended).toMatchObject(ANSWERED);
  }
}

async function withRules(acl, advice, cure) {
  const broker = closeLater(await startMosquitto({ users: { pump: 'p', backend: 'b' }, acl }));
  const doctor = `doctor ${broker.url} -W 2 -u pump -P p --receive cmd/7 -m ping --sender-username backend --sender-pw b`;
  expectAdvice(await run(doctor), advice);
  if (cure.acl) {
    broker.reloadAcl(acl + cure.acl);
    await broker.logged(/Reloading/);
  }
  expect(await run(doctor, cure.flags ?? [])).toMatchObject({ status: 0 });
}

const [READS, WRITES] = ['user pump\ntopic read cmd/7\n', 'user backend\ntopic write cmd/7\n'];

export const MOSQUITTO_SCENES = {
  allowReading: () => withRules(WRITES, ADVICE.allowReading, { acl: READS }),
  allowWriting: () => withRules(READS, ADVICE.allowWriting, { acl: WRITES }),
  takeOver: () => withRules(`${WRITES}pattern read cmd/%c\n`, ADVICE.takeOver, { flags: '-i 7 --take-over' }),
};
