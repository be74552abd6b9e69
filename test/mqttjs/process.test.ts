/** When a program ends, and how, is the same as with MQTT.js. These run the built entry. */
import { execFile } from 'node:child_process';
import { expect, test } from '@jest/globals';
import { ROOT } from '../package/tools.js';
import { KEPT, publish, Stage } from './stage.js';

/** Resolves with the exit status, what the program has printed, and the packets that the broker has read. */
async function outcomeOf(library, arrange, options, code) {
  let ending;
  const { wire } = await Stage.play(undefined, async (stage) => {
    arrange(stage);
    const program = `const client = require('${library}').connect('${stage.url}', ${JSON.stringify(options)}); ${code}`;
    ending = await new Promise((resolve) =>
      execFile(process.execPath, ['-e', program], { cwd: ROOT, timeout: 9_000 }, (error, stdout) =>
        resolve([error?.code ?? error?.signal ?? 0, stdout.trim()]),
      ),
    );
  });
  return [...ending, wire.map((line) => line.split('{')[0]).join()];
}

const sendsOne = (stage) =>
  (stage.answers.connect = (packet) => stage.send(stage.usualAnswer(packet), publish('a', { messageId: 1 })));
const onUncaught = "process.on('uncaughtException', ({ message }) => console.log(message) ?? client.end());";

test.each([
  ['after end()', () => {}, {}, "client.on('connect', () => client.end())", [0, '', 'connect,disconnect']],
  [
    'after a refusal',
    (stage) => (stage.connack = { returnCode: 5 }),
    {},
    "client.publish('a', '')",
    [0, '', 'connect'],
  ],
  [
    'after a hang-up, with a reconnectPeriod of 0',
    (stage) => (stage.answers.subscribe = () => stage.hangUp()),
    { reconnectPeriod: 0 },
    "client.subscribe('a')",
    [0, '', 'connect,subscribe'],
  ],
  [
    'well, though end(true) cuts off a promise that nobody awaits',
    (stage) => (stage.answers.publish = () => stage.send(publish('stop'))),
    {},
    "client.on('message', () => client.end(true)).on('connect', () => client.publishAsync('a', '', { qos: 1 }))",
    [0, '', 'connect,publish'],
  ],
  [
    'if a listener throws, with its message unacknowledged',
    sendsOne,
    KEPT,
    "client.on('message', () => null.x)",
    [1, '', 'connect'],
  ],
  [
    'by its own choice, if it catches what a callback throws',
    () => {},
    {},
    `${onUncaught} client.subscribe('a', () => { throw new Error('thrown') })`,
    [0, 'thrown', 'connect,subscribe,disconnect'],
  ],
])('a program ends %s', async (_, arrange, options, code, expected) => {
  const outcomes = await Promise.all(
    ['mqtt', 'holdfast-mqtt/mqttjs'].map((library) => outcomeOf(library, arrange, options, code)),
  );
  expect(outcomes).toEqual([expected, expected]);
});
