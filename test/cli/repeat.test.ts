import { expect, test } from '@jest/globals';
import { broker, openStage } from '../advice/stage.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { closeLater, embedded, failure, feed, listen, QUIET_SUCCESS, run, start } from './command.js';

describeWithMosquitto('pub --repeat', () => {
  test.each(['-m x --repeat 3', '-s --repeat 3 --repeat-delay 0.01 -q 2'])(
    '%s is as in mosquitto_pub',
    async (flags) => {
      const mosquitto = closeLater(await startMosquitto());
      const seen = await mosquitto.sub(['-t', 'a', '-q', '2', '-F', '%q %p']);
      await mosquitto.pub(['-t', 'a', ...flags.split(' ')], 'input');
      const theirs = [...(await seen.waitFor(3))];
      expect(await feed('input', `pub -p ${mosquitto.port} -t a`, flags)).toEqual(QUIET_SUCCESS);
      await seen.waitFor(6);
      await mosquitto.pub(['-t', 'a', '-m', 'end']);
      expect(await seen.waitFor(7)).toEqual([...theirs, ...theirs, '0 end']);
    },
  );
});

test('the delay starts when the last one is acknowledged, and none follows the last', async () => {
  const times = [];
  const late = (socket) => {
    const publish = ({ packetId }) => {
      times.push(performance.now());
      setTimeout(() => socket.write(Buffer.of(0x40, 2, packetId >> 8, packetId & 0xff)), 300);
      return [];
    };
    broker({ publish })(socket);
  };
  const pub = `pub -t a -n -q 1 -p ${(await openStage(late)).port}`;
  expect(await run(pub, '--repeat 3 --repeat-delay .2')).toEqual(QUIET_SUCCESS);
  expect(Math.min(times[1] - times[0], times[2] - times[1])).toBeGreaterThan(490);
  expect(await run(pub, '--repeat 1 --repeat-delay 600')).toEqual(QUIET_SUCCESS);
});

test.each([
  ['--repeat 5 --repeat-delay 600', /interrupted: it got to 1 of 5 repeats/],
  ['--repeat 1000000000', /interrupted: .*it got to [\d,]+ of 1,000,000,000 repeats/],
])('Ctrl-C ends %s, and says how far it got', async (flags, words) => {
  const { at, url } = await embedded();
  const received = await listen(url);
  const pub = start('pub -t a -m x', at, flags);
  await received(1);
  expect(await pub.interrupt()).toEqual(failure(words, 130));
});
