/** The reference of options, held to the names that each call takes. A call lists those when it is given another. */
import { afterAll, expect, test } from '@jest/globals';
import { ask, bridge, MqttClient, requestMany, router, sendSubscribe, tap, watch } from '../../src/index.js';
import { batchCall } from '../../src/client/checks/handling.js';
import { closeCall } from '../../src/client/checks/calls.js';
import { read } from './pages.js';

const WRONG = { '?': 1 };
const BASE = {
  brokers: 'mqtt://127.0.0.1',
  logger: false,
  dial: () => new Promise(() => {}),
};
const client = new MqttClient(BASE);
const clientWith = (options) => () => new MqttClient({ ...BASE, ...options });
const handler = () => {};
afterAll(() => client.close({ timeoutMs: 0 }));

const SIGNAL = 'Calls that wait';
const REQUEST = ['Messages', 'Publishing', 'Requests', SIGNAL];
/** Each call, and the sections of the page that have its options. */
const CALLS = [
  ['the client', clientWith(WRONG), ['The client']],
  ...['reconnect', 'queue', 'inbox', 'tls'].map((name) => [name, clientWith({ [name]: WRONG }), [`\`${name}\``]]),
  ['publish()', () => client.publish('a', '', WRONG), ['Messages', 'Publishing', SIGNAL]],
  ['subscribe()', () => client.subscribe('a', WRONG), ['Subscribing', SIGNAL]],
  ['sendSubscribe()', () => sendSubscribe(client, 'a', WRONG), ['Subscribing']],
  ['forEach()', () => client.forEach(handler, WRONG), ['Readers', SIGNAL]],
  ['forEachBatch()', () => batchCall(handler, WRONG), ['Readers', SIGNAL]],
  ['retry', () => client.forEach(handler, { retry: WRONG }), ['`retry`']],
  ['close()', () => closeCall(WRONG, false), ['Closing']],
  ['request()', () => client.request('a', '', WRONG), REQUEST],
  ['requestMany()', () => requestMany(client, 'a', '', WRONG)[Symbol.asyncIterator]().next(), REQUEST],
  ['ask()', () => ask(client, 'a', '', WRONG), REQUEST],
  ['watch()', () => watch(client, 'a', WRONG), ['State and taps', SIGNAL]],
  ['tap()', () => tap(client, 'a', handler, WRONG), ['State and taps', SIGNAL]],
  ['filters()', () => router().filters(WRONG), ['Routers and bridges']],
  ['bridge()', () => bridge(client, client, WRONG), ['Routers and bridges', SIGNAL]],
];

const SECTIONS = new Map(
  read('docs/reference/options.md')
    .split(/^## /m)
    .slice(1)
    .map((section) => [section.split('\n')[0], section]),
);

/** The names in the first column of a section's table. */
function namesIn(title) {
  const cells = SECTIONS.get(title).match(/^\|[^|]*/gm);
  return cells.join().match(/(?<=`)\w+/g);
}

async function namesOf(call) {
  const { message } = await Promise.resolve()
    .then(call)
    .catch((error) => error);
  return /they are (.*)/.exec(message)[1].split(', ');
}

test.each(CALLS)('each option of %s has one row', async (_, call, titles) => {
  const listed = titles.flatMap(namesIn);
  const names = await namesOf(call);
  expect(names.filter((name) => listed.filter((one) => one === name).length !== 1)).toEqual([]);
});

test.each(['will', 'birth'])("the row of %s names what it takes beside a message's options", async (option) => {
  const row = SECTIONS.get('The client')
    .split('\n')
    .find((line) => line.startsWith(`| \`${option}\``));
  const names = await namesOf(clientWith({ [option]: WRONG }));
  expect(names.filter((name) => !namesIn('Messages').includes(name) && !row.includes(`\`${name}\``))).toEqual([]);
});

test.each([...SECTIONS.keys()])('the section %s has no option that its calls refuse', async (title) => {
  const calls = CALLS.filter(([, , titles]) => titles.includes(title));
  const taken = (await Promise.all(calls.map(([, call]) => namesOf(call)))).flat();
  expect(namesIn(title).filter((name) => !taken.includes(name))).toEqual([]);
});
