import { existsSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { snapshot } from '../../src/index.js';
import { publish, Stage } from '../mqttjs/stage.js';
import { describeWithMosquitto, startMosquitto, type MosquittoOptions } from '../support/mosquitto.js';
import { client, closeLater, numbers, QUIET_SUCCESS, run, Running, shell, start } from './command.js';

async function withRetained(topics: string[], options?: MosquittoOptions) {
  const broker = closeLater(await startMosquitto(options));
  const device = await client(broker.url);
  const seed = () => Promise.all(topics.map((topic) => device.publish(topic, 'old', { retain: true })));
  await seed();
  const left = async () => [...(await snapshot(device, '#')).keys()].sort();
  return { broker, device, seed, left, at: `-h 127.0.0.1 -p ${broker.port}` };
}

describeWithMosquitto('sub on Mosquitto', () => {
  test('-T leaves out what mosquitto_sub leaves out, and -C does not count it', async () => {
    const { broker, device, at } = await withRetained([]);
    const args = `${at} -V 5 -t # -T a/+/x -T b/# -v -C 2 -q 1`.split(' ');
    const subs = [new Running('mosquitto_sub', [...args, '-i', 'theirs']), start('sub', args, '-c -i ours')];
    for (const who of ['theirs', 'ours']) await broker.logged(new RegExp(`${who} 1 #`));
    for (const topic of ['a/1/x', 'b', 'a/1/y', 'b/2/3', 'bb']) await device.publish(topic, 'm');
    for (const sub of subs) expect(await sub.ended).toEqual({ ...QUIET_SUCCESS, stdout: 'a/1/y m\nbb m\n' });
    await device.publish('next', 'm');
    expect((await run(`sub ${at} -t # -v -C 1 -q 1 -c -i ours`)).stdout).toBe('next m\n');
  });

  test.each(['5', '311'])(
    '--remove-retained -T with -V %s prints and removes what mosquitto_sub does',
    async (version) => {
      const { at, seed, left } = await withRetained(['other', 'r/a', 'r/b', 'r/c']);
      const args = `${at} -V ${version} -t r/# -T r/b --remove-retained -v -C 4`.split(' ');
      const theirs = await new Running('mosquitto_sub', [...args, '-W', '1']).ended;
      expect(await left()).toEqual(['other', 'r/b']);
      await seed();
      expect(await run('sub', args)).toEqual({ ...QUIET_SUCCESS, stdout: theirs.stdout });
      expect(await left()).toEqual(['other', 'r/b']);
    },
  );

  test('it removes only what -C has let it print, and with -R all in silence', async () => {
    const { at, left } = await withRetained(['a', 'b', 'c']);
    expect(await run(`sub ${at} -t # --remove-retained -v -C 1`)).toEqual({ ...QUIET_SUCCESS, stdout: 'a old\n' });
    expect(await left()).toEqual(['b', 'c']);
    expect(await run(`sub ${at} -t # --remove-retained -R -C 2`)).toEqual(QUIET_SUCCESS);
    expect(await left()).toEqual([]);
  });

  test.each([0, 1])('with --retained-only it ends by itself, after 12,000 at QoS %i', async (qos) => {
    const { at, left } = await withRetained(numbers(12_000), { config: ['max_queued_messages 100000'] });
    const { status, stdout, stderr } = await run(`sub ${at} -t # -q ${qos} --remove-retained --retained-only`);
    expect({ status, stderr, bytes: stdout.length }).toEqual({ status: 0, stderr: '', bytes: 48_000 });
    expect(await left()).toEqual([]);
  });

  test('with --retain-as-published it removes live ones too, and not its own removals', async () => {
    const { broker, at, device, left } = await withRetained([]);
    const sub = start(`sub ${at} -i ours -t # -v --remove-retained --retain-as-published`);
    await broker.logged(/ours 0 #/);
    await device.publish('a', 'new', { retain: true });
    await sub.prints('(null)');
    expect(await left()).toEqual([]);
    expect(await sub.interrupt()).toEqual({ ...QUIET_SUCCESS, stdout: 'a new\na (null)\n' });
  });

  test('with --retained-only --retain-as-published it records none of its removals, which playing would repeat', async () => {
    const { at } = await withRetained(['a', 'b']);
    const result = await run(`sub ${at} -t # -v --remove-retained --retained-only --retain-as-published -W 3`);
    expect(result).toEqual({ ...QUIET_SUCCESS, stdout: 'a old\nb old\n' });
  });

  (existsSync('/dev/full') ? test : test.skip)('what could not be written is not removed', async () => {
    const { at, left } = await withRetained(['a', 'b']);
    const { status } = await shell(`holdfast-mqtt sub ${at} -t '#' --json --remove-retained > /dev/full`).ended;
    expect(status).toBe(1);
    expect(await left()).toEqual(['a', 'b']);
  });

  test("what an earlier run's filter has left in the session is not removed", async () => {
    const { at, left } = await withRetained(['a', 'b', 'c', 'd']);
    await run(`sub ${at} -t # -q 1 -c -i me -C 1`);
    await run(`sub ${at} -t d -q 1 -c -i me --remove-retained --retained-only`);
    expect(await left()).toEqual(['a', 'b', 'c']);
  });

  test('a removal that the broker refuses is named, and the status is 1', async () => {
    const { broker, at, left } = await withRetained(['locked', 'open'], { acl: 'topic #\n' });
    broker.reloadAcl('topic read #\ntopic write open\n');
    await broker.logged(/Reloading/);
    const { status, stderr } = await run(`sub ${at} -t # --remove-retained --retained-only`);
    expect(status).toBe(1);
    expect(stderr).toMatch(/^.*not removed: "locked": .*not authorized.*\n.*removal of 1 of 2 retained messages\n$/);
    expect(await left()).toEqual(['locked']);
  });
});

test('--remove-retained --retained-only goes on when a removal overtakes the rest of the replay', () =>
  Stage.play(undefined, async (stage) => {
    const sub = start(`sub --broker ${stage.url} -V 311 -t # -v --remove-retained --retained-only`);
    await stage.reads('subscribe');
    stage.send(publish('a', { retain: true }));
    await stage.reads('publish');
    stage.send(publish('a', { payload: '' }), publish('b', { retain: true }));
    expect(await sub.ended).toEqual({ ...QUIET_SUCCESS, stdout: 'a x\nb x\n' });
    expect(stage.wire.filter((line) => line.startsWith('publish'))).toHaveLength(2);
  }));
