import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { respond } from '../../src/index.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { client, closeLater, embedded, failure, feed, QUIET_SUCCESS, run, Running, start, until } from './command.js';

const printed = (stdout) => ({ ...QUIET_SUCCESS, stdout });

/** Resolves with the list of the requests that have come. */
async function responder(url, answer, topic = 'ask') {
  const device = await client(url);
  const requests = [];
  void (await device.subscribe(topic, { qos: 2, noLocal: true })).forEach(async (request) => {
    requests.push(request);
    await answer(request, device);
  });
  return requests;
}

describeWithMosquitto('request on Mosquitto', () => {
  async function mosquitto(options?) {
    const broker = closeLater(await startMosquitto(options));
    return { broker, url: broker.url, at: `-h 127.0.0.1 -p ${broker.port}` };
  }

  test('the request expires when -W runs out, however long connecting took', async () => {
    const { broker, url } = await mosquitto();
    const requests = await responder(url, (request) => request.reply('yes'));
    const link = closeLater(await startProxy(broker.port));
    link.silence();
    const running = start(`request -t ask -n -W 20 --broker ${link.url}`);
    await until('a link', () => link.counts.links > 0);
    await sleep(2100);
    link.heal();
    expect(await running.ended).toEqual(printed('yes\n'));
    expect(requests[0].messageExpirySeconds).toBeLessThanOrEqual(18);
  });

  test.each(['-V 5', '-V 311 -v', '-V 5 -q 2 -N -R', '-V 311 -q 1'])(
    '%s prints what mosquitto_rr prints',
    async (flags) => {
      const { url, at } = await mosquitto();
      const requests = await responder(url, (request, device) => device.publish('answer', `re: ${request.text()}`));
      const args = `${at} -t ask -e answer -m zwölf ${flags}`.split(' ');
      const theirs = await new Running('mosquitto_rr', args).ended;
      expect(theirs.stdout).toContain('re: zwölf');
      expect(await run('request', args)).toEqual(theirs);
      const [first, second] = requests.map(({ qos, responseTopic }) => ({ qos, responseTopic }));
      expect(second).toEqual(first);
    },
  );

  test.each(['5', '311'])(
    'with -V %s a retained message is no reply, but one that is retained now is',
    async (version) => {
      const { broker, url, at } = await mosquitto();
      await broker.pub(['-t', 'answer', '-m', 'stale', '-r', '-q', '1']);
      const request = `request ${at} -V ${version} -t ask -e answer -n`;
      expect(await run(request, '-W 2')).toEqual(failure(/timed out: no reply came on "answer"/, 27));
      await responder(url, (_, device) => device.publish('answer', 'fresh', { retain: true }));
      expect(await run(request)).toEqual(printed('fresh\n'));
    },
  );

  test.each(['5', '311'])('with -V %s the request is not its own reply', async (version) => {
    const { url, at } = await mosquitto();
    await responder(url, (_, device) => device.publish('ask', 'pong'));
    expect(await run(`request ${at} -V ${version} -t ask -e ask -m ping`)).toEqual(printed('pong\n'));
  });

  test('it says at once that nobody is subscribed, and a refusal ends it', async () => {
    const { at } = await mosquitto({ acl: 'topic ask\ntopic replies/#\n' });
    const waiting = start(`request ${at} -t ask -n -q 1`);
    await waiting.says('nobody is subscribed to "ask"');
    expect(await waiting.interrupt()).toMatchObject({ status: 130, stderr: expect.stringContaining('no reply came') });
    expect(await run(`request ${at} -t secret -n -q 1`)).toEqual(failure(/not authorized/));
  });

  test.each(['5', '311'])(
    "with -V %s and -c it leaves the session's backlog, and takes none for a reply",
    async (version) => {
      const { broker, url, at } = await mosquitto();
      const session = `${at} -V ${version} -c -i me -q 1`;
      await broker.pub(['-t', 'jobs', '-m', 'ready', '-r', '-q', '1']);
      await run('sub -t jobs -t answer -C 1', session);
      for (const topic of ['jobs', 'answer']) await broker.pub(['-t', topic, '-m', `old ${topic}`, '-q', '1']);
      await responder(url, (_, device) => device.publish('answer', 'new'));
      expect(await run('request -t ask -e answer -n', session)).toEqual(printed('new\n'));
      expect((await run('sub -t jobs -t answer -R -C 2', session)).stdout).toBe('old jobs\nold answer\n');
    },
  );
});

test('with no -e it asks as the library does, with the properties of -D and an expiry', async () => {
  const { at, url } = await embedded();
  const requests = await responder(url, (request) => request.reply(request.payload, { contentType: 'image/png' }));
  const { stdout } = await feed(Buffer.of(0xff), 'request -t ask -s -i me --json -D publish user-property k v', at);
  expect(JSON.parse(stdout)).toMatchObject({ topic: 'replies/me', payloadBase64: '/w==', contentType: 'image/png' });
  expect(requests[0].userProperties).toEqual([['k', 'v']]);
  expect(requests[0].messageExpirySeconds).toBeLessThanOrEqual(30);
});

test("another request's reply is passed over, and counted", async () => {
  const { at, url } = await embedded();
  await responder(url, async (request, device) => {
    await device.publish('answer', 'not yours', { correlationData: 'other' });
    if (request.text() === 'both') await request.reply('yours');
  });
  expect(await run('request -t ask -e answer -m both', at)).toEqual(printed('yours\n'));
  expect(await run('request -t ask -e answer -n -D publish correlation-data other', at)).toEqual(
    printed('not yours\n'),
  );
  const passedOver = failure(/1 message there had the correlation data of another request/, 27);
  expect(await run('request -t ask -e answer -n -W 2', at)).toEqual(passedOver);
});

test("a responder's error goes to stderr, with status 1", async () => {
  const { at, url } = await embedded();
  const pumps = (request) => (request.text() === '6' ? 'running' : Promise.reject(new Error('no pump \u202e7')));
  await responder(url, respond(pumps));
  expect(await run('request -t ask -m 6', at)).toEqual(printed('running\n'));
  expect(await run('request -t ask -n', at)).toEqual(failure(/the responder failed: no pump \\u202e7/));
});

test('a reply topic that is refused keeps the request from leaving', async () => {
  const everyone = { pub: ['guest'], sub: ['guest'] };
  const auth = {
    authentication: [{ name: 'guest', method: 'anonymous' }],
    authorization: [{ topic: 'ask', allow: everyone }],
  };
  const { at, url } = await embedded({ auth });
  const requests = await responder(url, () => {});
  expect(await run('request -t ask -e answer -m first', at)).toEqual(failure(/"answer".*not authorized/));
  await run('pub -t ask -m second -q 1', at);
  await until('a message', () => requests.length > 0);
  expect(requests.map((request) => request.text())).toEqual(['second']);
});

test.each([
  ['request -t a', /needs a message/],
  ['request -n', /needs a topic/],
  ['request -t a -n -e b/#', /-e takes one topic/],
  ['request -t a -n -D publish response-topic b', /after -e/],
  ['request -t a -n --store queue', /unknown option '--store'/],
])('"%s" gets one line that names the mistake', async (line, words) => {
  expect(await run(line, (await embedded()).at)).toEqual(failure(words));
});
