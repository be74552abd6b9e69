import { expect, test } from '@jest/globals';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { closeLater, embedded, failure, feed, listen, QUIET_SUCCESS, run } from './command.js';

describeWithMosquitto('pub -D', () => {
  test('sets the properties that mosquitto_pub sets, whatever their values look like', async () => {
    const broker = closeLater(await startMosquitto());
    const seen = await broker.sub(['-t', 'a', '-F', '%p|%C|%D|%E|%F|%R|%P']);
    const args = [
      ['-t', 'a', '-m', '-D', '-q', '1'],
      ['-D', 'publish', 'content-type', 'text/plain; charset=utf-8'],
      ['-D', 'PUBLISH', 'Correlation-Data', '-r'],
      ['--property', 'publish', 'message-expiry-interval', '4000000'],
      ['-D', 'publish', 'payload-format-indicator', '1'],
      ['-D', 'publish', 'response-topic', 'zwölf'],
      ['-D', 'publish', 'topic-alias', '1'],
      ['-D', 'publish', 'user-property', 'k', '--help'],
      ['-D', 'publish', 'user-property', 'k', ''],
    ].flat();
    await broker.pub(args);
    expect(await run(`pub -p ${broker.port}`, args)).toEqual(QUIET_SUCCESS);
    // A second may pass at the broker.
    const lines = (await seen.waitFor(2)).map((line) => line.replace('3999999', '4000000'));
    expect(lines).toEqual(Array(2).fill('-D|text/plain; charset=utf-8|-r|4000000|1|zwölf|k:--help k:'));
  });
});

test('a line that is not the text that -D calls it is named, and the others go on', async () => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const input = Buffer.from('tea\ncaf\xe9\nmilk\n', 'latin1');
  const utf8 = '-D publish payload-format-indicator 1';
  const { status, stderr } = await feed(input, 'pub -t a -l -q 1', utf8, at);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^.*line 2: the payload is not UTF-8.*\n.*1 of 3 messages was not delivered\n$/);
  expect(await received(2)).toEqual(['tea', 'milk']);
  expect(await feed(input, 'pub -t a -s', utf8, at)).toEqual(failure(/the payload is not UTF-8/));
});

test.each([
  ['pub', 'content-type text/plain'],
  ['pub', 'message-expiry-interval 60'],
  ['pub', 'payload-format-indicator 1'],
  ['request -e b', 'message-expiry-interval 60'],
])('%s does not leave out %s for a broker of 3.1.1', async (command, property) => {
  const { at } = await embedded({ protocolVersions: [4] });
  expect(await run(command, at, '-t a -m x -D publish', property)).toEqual(failure(/MQTT 3\.1\.1 has no .*MQTT 5/));
});

test.each([
  ['-D connect receive-maximum 5', /-D takes only publish NAME VALUE/],
  ['-D publish content-type', /-D takes only publish NAME VALUE/],
  ['-D publish user-property k', /user-property NAME VALUE/],
  ['-D publish constructor x', /has no "constructor"\. It has content-type, /],
  ['-D publish message-expiry-interval 1h', /cannot be "1h"\. Give a whole number/],
  ['-D publish content-type a -D publish content-type b', /content-type may be given only once/],
  ['-D publish content-type caf\ufffd', /only UTF-8/],
  ['-D publish response-topic a/# -q 1', /"a\/#" holds a wildcard/],
  ['-D publish content-type a -V 311', /-D needs MQTT 5/],
])('%s gets one line that names the mistake', async (flags, words) => {
  expect(await run('pub -t a -m x', (await embedded()).at, flags)).toEqual(failure(words));
});
