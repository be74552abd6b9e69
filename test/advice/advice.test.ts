/** Meets each fault, reads the advice, does what it says, and then delivers a message. */
import { describe, expect, test } from '@jest/globals';
import { ADVICE } from '../../src/base/advice.js';
import { adviceInFlags, COMMAND_ADVICE, IN_FLAGS } from '../../src/cli/advice.js';
import { inFlags } from '../../src/cli/words.js';
import { connect } from '../../src/index.js';
import { NETWORK_ADVICE } from '../../src/transport/advice.js';
import { embedded, failure, feed, listen, MAIN, QUIET_SUCCESS, Running, start } from '../cli/command.js';
import { describeIfFound, onPath } from '../package/tools.js';
import { testSideBySide } from '../support/side-by-side.js';
import { COMMAND_SCENES, MOSQUITTO_SCENES } from './command-scenes.js';
import { MQTT_SCENES } from './mqtt-scenes.js';
import { NETWORK_SCENES } from './network-scenes.js';
import { broker, CLOSE, openStage } from './stage.js';
import { TLS_SCENES } from './tls-scenes.js';

const TABLE = { ...ADVICE, ...NETWORK_ADVICE, ...COMMAND_ADVICE };
const SCENES = [...MQTT_SCENES, ...NETWORK_SCENES, ...TLS_SCENES];
const forCommand = (words) => inFlags(adviceInFlags(words));

/** Each of the two players resolves with the words of its failure, or with undefined once a message has come back. */
async function library({ url, options, publish }) {
  let client;
  try {
    client = await connect({ brokers: url, logger: false, reconnect: { minDelayMs: 1, maxDelayMs: 20 }, ...options });
    const subscription = await client.subscribe('a', { qos: 0 });
    await client.publish('a', 'hello', publish);
    expect((await subscription.receive()).text()).toBe('hello');
    return undefined;
  } catch (error) {
    return ((client?.state === 'closed' && (await client.closed)) || error).message;
  } finally {
    await client?.close({ timeoutMs: 0 });
  }
}

async function command(name, { url, flags = '' }) {
  const words = flags.split(' ').filter(Boolean);
  const isNodes = (word) => word.startsWith('--tls-');
  const where = flags.includes('--broker') ? [] : ['--broker', url];
  const first = name === 'doctor' ? [url] : [...where, ...'-t a -m hello -q 1'.split(' ')];
  const env = { NODE_OPTIONS: words.filter(isNodes).join(' ') };
  const { status, stdout, stderr } = await new Running(
    process.execPath,
    [MAIN, name, ...first, ...words.filter((word) => !isNodes(word))],
    env,
  ).ended;
  return status === 0 ? undefined : stdout + stderr;
}

async function follow(scene, play, reword) {
  const stage = await openStage(broker());
  let setting = { url: 'mqtt://127.0.0.1:PORT', far: stage.far };
  const after = async (given, error) => {
    const change = typeof given === 'function' ? await given(stage.port, error) : given;
    setting = { ...setting, ...change, options: { ...setting.options, ...change.options } };
    stage.far = setting.far;
    return play({ ...setting, url: setting.url.replace('PORT', stage.port) });
  };
  const error = await after(scene.fault);
  expect(error).toMatch(scene.says ?? /./);
  for (const name of scene.advice) expect(error).toContain(reword(TABLE[name]));
  for (const name of scene.never ?? []) expect(error).not.toContain(reword(TABLE[name]));
  expect(await after(scene.cure, error)).toBeUndefined();
}

function playAll(scenes) {
  for (const scene of scenes) {
    const declare = scene.waits ? testSideBySide : test;
    if (!scene.commandOnly) declare(scene.name, () => follow(scene, library, (words) => words));
    if (scene.command) {
      test(`${scene.name}, by ${scene.command}`, () =>
        follow(scene, (setting) => command(scene.command, setting), forCommand));
    }
  }
}

describe('advice leads to a delivery after', () => playAll(SCENES.filter((scene) => !scene.needsOpenssl)));
describeIfFound(onPath('openssl'), 'openssl', 'advice about files from OpenSSL leads to a delivery after', () =>
  playAll(SCENES.filter((scene) => scene.needsOpenssl)),
);

/** The advice about what `pub` reads and loses, which needs an input. */
const PUB_SCENES = {
  async useText() {
    const { at, url } = await embedded();
    const received = await listen(url);
    const refused = await feed('a\rb\r', 'pub -t a -l -q 1', at);
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining(TABLE.useText) });
    expect(await feed('a\rb\r', 'pub -t a -l -q 1 --text', at)).toEqual(QUIET_SUCCESS);
    expect(await feed('a\rb\r', 'pub -t a -s -q 1', at)).toEqual(QUIET_SUCCESS);
    expect(await feed('c\nd\re\n', 'pub -t a -l -q 1', at)).toEqual(failure(/a CR with no line feed.*--text/, 0));
    expect(await received(5)).toEqual(['a', 'b', 'a\rb\r', 'c', 'd\re']);

    const device = start('pub -t a -l', at);
    device.child.stdin.write('a\rb\r');
    await device.says(TABLE.useText);
  },
  async usePubQos1() {
    const taken = [];
    for (const qos of [0, 1]) {
      let isCut = false;
      const publish = ({ payload }) => {
        if (isCut) return void taken.push(`${qos}:${payload}`);
        isCut = true;
        return CLOSE;
      };
      const { port } = await openStage(broker({ publish }));
      const pub = start(`pub -t a -l -q ${qos} --broker mqtt://127.0.0.1:${port}`);
      pub.child.stdin.write('a\n');
      await pub.says('disconnected');
      pub.child.stdin.end();
      const { status, stderr } = await pub.ended;
      expect([status, stderr.includes(TABLE.usePubQos1)]).toEqual(qos === 0 ? [1, true] : [0, false]);
    }
    expect(taken).toEqual(['1:a']);
  },
};

test.each(Object.keys(PUB_SCENES))('the advice %s of pub leads to a delivery', (name) => PUB_SCENES[name]());

describe('the tables', () => {
  const followedBy = (scenes) => new Set(scenes.flatMap(({ advice }) => advice));

  test('have no entry that no scene follows', () => {
    const ofCommands = Object.keys({ ...PUB_SCENES, ...COMMAND_SCENES, ...MOSQUITTO_SCENES });
    const followed = new Set([...followedBy(SCENES), ...ofCommands]);
    expect([...followed].sort()).toEqual(Object.keys(TABLE).sort());
  });

  test("have no entry in the command's words that no command follows", () => {
    const followed = followedBy(SCENES.filter((scene) => scene.command));
    expect(Object.keys(IN_FLAGS).filter((name) => !followed.has(name))).toEqual([]);
  });

  test('name no option to the user of a command', () => {
    // The commands have no flag that could draw these.
    const unreachable = ['otherMethod', 'otherAlpn', 'rightPassphrase'];
    const option = /\b(tls|will|reconnect|authenticator)\.[a-zA-Z]|\b(?!subjectAltName)[a-z]+[A-Z]\w+|\busername|qos:/;
    expect(Object.keys(TABLE).filter((name) => option.test(forCommand(TABLE[name])))).toEqual(unreachable);
  });
});

test('advice to follow a redirect is not given to a client that does', async () => {
  const properties = { serverReference: '127.0.0.1:PORT' };
  const stage = await openStage(broker({ connect: () => ({ type: 'connack', reasonCode: 0x9d, properties }) }));
  properties.serverReference = `127.0.0.1:${stage.port}`;
  const error = await library({
    url: `mqtt://127.0.0.1:${stage.port}`,
    options: { reconnect: { followRedirects: true } },
  });
  expect(error).toContain('it names');
  expect(error).not.toContain(ADVICE.followRedirect);
});
