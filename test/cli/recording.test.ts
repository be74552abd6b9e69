import { expect, test } from '@jest/globals';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import {
  asLines,
  client,
  closeLater,
  embedded,
  failure,
  feed,
  file,
  folder,
  listen,
  numbers,
  QUIET_SUCCESS,
  run,
  start,
} from './command.js';

const ALL_BYTES = Buffer.from(Array.from({ length: 256 }, (_, i) => i));
const recordingOf = (lines) => asLines(lines.map((line) => (typeof line === 'string' ? line : JSON.stringify(line))));
const timeless = (text) =>
  text.replace(/"time":"[^"]+",/g, '').replace(/(?<="messageExpirySeconds":)\d{4}\b/g, 'hours');

describeWithMosquitto('pub --json on Mosquitto', () => {
  test('plays back what sub --json recorded, so that a second recording is the same', async () => {
    const [first, second] = [closeLater(await startMosquitto()), closeLater(await startMosquitto())];
    const properties = {
      contentType: 'text/plain',
      utf8: true,
      responseTopic: 'back',
      correlationData: ALL_BYTES,
      messageExpirySeconds: 7200,
      userProperties: [
        ['k', '1'],
        ['j', ''],
        ['k', '2'],
      ],
    };
    const messages = [
      ['binary', ALL_BYTES, { qos: 0, correlationData: 'text' }],
      ['ä b/\u202e', '\ufeff\ufffd\0\r\n"😀\u2028 ', { qos: 1, ...properties }],
      ['empty', '', { qos: 1 }],
      ['large', Buffer.alloc(700_001, 0xfe), { qos: 1, retain: true }],
      ['state', 'on', { qos: 2, retain: true }],
    ];
    const record = async (broker) => {
      const sub = start(`sub -p ${broker.port} -i recorder -t # -q 2 --retain-as-published --json -C 5`);
      await broker.logged(/recorder 2 #/);
      return sub;
    };
    const [original, copy] = [await record(first), await record(second)];
    const device = await client(first.url);
    for (const message of messages) await device.publish(...message);
    const { stdout } = await original.ended;
    const lines = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    expect(lines.map(({ qos, retain }) => `${qos} ${retain}`)).toEqual([
      '0 false',
      '1 false',
      '1 false',
      '1 true',
      '2 true',
    ]);
    expect(lines[1]).toMatchObject({ payload: messages[1][1], userProperties: properties.userProperties, utf8: true });

    expect(await run(`pub -p ${second.port} --json -f`, [file(stdout)])).toEqual(QUIET_SUCCESS);
    expect(timeless((await copy.ended).stdout)).toBe(timeless(stdout));
  });

  test('a message at a lower QoS does not overtake one at QoS 2 on its topic', async () => {
    const broker = closeLater(await startMosquitto());
    const lines = [2, 0, 2, 1].map((qos, i) => ({ topic: 'valve', payload: String(i), qos, retain: true }));
    expect(await feed(recordingOf(lines), `pub -p ${broker.port} --json`)).toEqual(QUIET_SUCCESS);
    expect((await run(`sub -p ${broker.port} -t valve -C 1`)).stdout).toBe('3\n');
  });
});

test('a recording gives the same messages however it was saved', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const text = recordingOf(['é', 'b'].map((payload) => ({ topic: 'a', payload, qos: 1 })));
  const forms = [
    `\ufeff${text.replace('\n', '\r\n \r\n\ufeff').trimEnd()}`,
    text.replaceAll('\n', '\r'),
    Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  ];
  for (const form of forms) expect(await feed(form, 'pub --json', at)).toEqual(QUIET_SUCCESS);
  expect(await received(6)).toEqual(forms.flatMap(() => ['Ã©', 'b']));
  const legacy = failure(/line 1 is not valid UTF-8\. Save the input as UTF-8; the input was not read to its end/);
  expect(await feed(Buffer.from(text, 'latin1'), 'pub --json', at)).toEqual(legacy);
});

test.each([
  [
    ['{"topic":"a","payl', /not JSON/],
    ['[]', /no object/],
    [{ payload: '' }, /needs a topic/],
    [{ topic: 'a', retain: true }, /needs a payload/],
    [{ topic: 'a', payload: { celsius: 21 } }, /payload must be a string/],
    [{ topic: 'a', payload: '', retian: true }, /"retian" is no field/],
    [{ topic: 'a', payload: '', qos: '1' }, /qos must be 0, 1 or 2/],
    [{ topic: 'a', payload: '\ud83d' }, /surrogate/],
  ],
  [
    [{ topic: 'a', payloadBase64: 'AA*A' }, /payloadBase64 is not .*Base64/],
    [{ topic: 'a', payload: '', payloadBase64: '' }, /both payload and payloadBase64/],
    [{ topic: 'a/#', payload: '' }, /wildcard/],
    [{ topic: 'b/#', payload: '', qos: 1 }, /wildcard/],
    [{ topic: 'a', payload: '', retain: 'yes' }, /retain must be true or false/],
    [{ topic: 'a', payload: '', userProperties: [['k']] }, /userProperties/],
    [{ topic: 'a', payloadBase64: '/w==', utf8: true }, /not valid UTF-8/],
    [{ topic: 'a', payload: '', messageExpirySeconds: -1 }, /messageExpirySeconds/],
  ],
])('each bad line is named by its number, and the others are sent (%#)', async (...bad) => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const good = (payload) => ({ topic: 'a', payload, qos: 1 });
  const input = recordingOf([good('first'), '', ...bad.map(([line]) => line), good('last')]);
  const { status, stderr } = await feed(input, 'pub --json', at);
  expect(status).toBe(1);
  bad.forEach(([, words], i) => expect(stderr).toMatch(new RegExp(`not delivered: line ${i + 3}: .*${words.source}`)));
  expect(stderr).toMatch(/8 of 10 messages were not delivered\n$/);
  expect(await received(2)).toEqual(['first', 'last']);
});

test('-q replaces the QoS of each line, for a broker that lacks it', async () => {
  const { at, url } = await embedded({ limits: { maximumQos: 1 } });
  const received = await listen(url);
  const input = recordingOf(numbers(2).map((payload) => ({ topic: 'a', payload, qos: 2 })));
  const { status, stderr } = await feed(input, 'pub --json', at);
  expect(status).toBe(1);
  for (const words of [/line 1: .*-q 1/, /"1" on "a": .*-q 1/, /2 of 2 messages/]) expect(stderr).toMatch(words);
  expect(await feed(input, 'pub --json -q 1', at)).toEqual(QUIET_SUCCESS);
  expect(await received(2)).toEqual(['0', '1']);
});

test('a broken link is owned up to only if a line had QoS 0', async () => {
  for (const qos of [0, 1]) {
    const broker = await embedded();
    const received = await listen(broker.url);
    const pub = start('pub --json', broker.at);
    pub.child.stdin.write(recordingOf([{ topic: 'a', payload: 'x', qos }]));
    await received(1);
    broker.dropConnections();
    await pub.says('connected to');
    pub.child.stdin.end();
    const { status, stderr } = await pub.ended;
    expect([status, stderr.includes('may have been lost')]).toEqual(qos === 0 ? [1, true] : [0, false]);
  }
});

test('a recording goes through a store with its properties', async () => {
  const { at, url } = await embedded();
  const messages = await (await client(url)).subscribe('a');
  const input = recordingOf([{ topic: 'a', payload: 'x', contentType: 'text/plain' }]);
  expect(await feed(input, `pub --json -i a --store ${folder()}`, at)).toEqual(QUIET_SUCCESS);
  expect(await messages.receive()).toMatchObject({ qos: 1, contentType: 'text/plain' });
});
