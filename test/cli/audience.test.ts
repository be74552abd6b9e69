import { expect, test } from '@jest/globals';
import { ReasonCode } from '../../src/index.js';
import { broker, openStage } from '../advice/stage.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { asLines, closeLater, embedded, failure, feed, listen, numbers, QUIET_SUCCESS, run } from './command.js';

describeWithMosquitto('pub on Mosquitto', () => {
  test('says once that nobody is subscribed, but not of a retained message, and still succeeds', async () => {
    const mosquitto = closeLater(await startMosquitto());
    const pub = `pub -p ${mosquitto.port} -q 1`;
    const said = failure(/nobody is subscribed to "a"/, 0);
    expect(await run(pub, '-t a -m x')).toEqual(said);
    expect(await feed(asLines(numbers(500)), pub, '-t a -l')).toEqual(said);
    expect(await feed(Buffer.alloc(100_000), pub, '-t a -s --repeat 3')).toEqual(said);
    expect(await run(pub, '-t kept -m x -r')).toEqual(QUIET_SUCCESS);
    await mosquitto.sub(['-t', 'heard']);
    expect(await run(pub, '-t heard -m x')).toEqual(QUIET_SUCCESS);

    const lines = [{ topic: 'heard' }, { topic: 'kept', retain: true }, { topic: 'a' }, { topic: 'b' }];
    const recording = asLines(lines.map((line) => JSON.stringify({ ...line, payload: 'x' })));
    expect(await feed(recording, pub, '--json')).toEqual(said);
  });
});

test('a first message that is refused for now is sent again, ahead of those that wait', async () => {
  const taken = [];
  let refusals = 0;
  const publish = ({ packetId, payload }) => {
    if (String(payload) !== '0' || refusals++ >= 2) return void taken.push(String(payload));
    return { type: 'puback', packetId, reasonCode: ReasonCode.QuotaExceeded };
  };
  const connect = () => ({ type: 'connack', properties: { receiveMaximum: 1 } });
  const { port } = await openStage(broker({ connect, publish }));
  expect(await feed(asLines(numbers(5)), `pub -t a -l -q 1 -p ${port}`)).toMatchObject({ status: 0 });
  expect(taken).toEqual(numbers(5));
  refusals = 0;
  expect(await run(`pub -t a -m 0 -q 1 -p ${port}`)).toMatchObject({ status: 0 });
  expect(taken).toEqual([...numbers(5), '0']);
});

test('large messages on many topics do not overrun the queue', async () => {
  const { at, url } = await embedded();
  const received = await listen(url, 'last');
  const payload = 'x'.repeat(1024 * 1024);
  const lines = [...numbers(90), 'last'].map((topic) => JSON.stringify({ topic, payload, qos: 1 }));
  await listen(url, '+');
  expect(await feed(asLines(lines), 'pub --json', at)).toEqual(QUIET_SUCCESS);
  expect(await received(1)).toHaveLength(1);
});
