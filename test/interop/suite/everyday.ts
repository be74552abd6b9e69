/** Scenarios in which the network works. */
import { expect, test } from '@jest/globals';
import { fencesOf, read } from '../../docs/pages.js';
import { FORBIDDEN_TOPIC } from '../../support/brokers/server.js';
import { collect, publishAll } from '../clients.js';
import { numbered, Program } from '../harness.js';
import type { Stage } from './stage.js';

export function everydayScenarios(stage: Stage): void {
  test("the README's example runs, with MQTT.js at the other end", async () => {
    const { code } = fencesOf(read('README.md')).find(({ language }) => language === 'ts');
    const script = code.replace(/brokers: \[.*?\]/, `...${JSON.stringify(stage.options)}`);
    expect(script).not.toBe(code);
    const office = await stage.mqttJs('pumps/7/state');

    const pump = new Program(process.execPath, ['--input-type=module', '-e', script]);
    expect(await office.upTo('ready')).toEqual(['ready']);
    for (const speed of [1, 2]) await office.publishAsync('pumps/7/commands', JSON.stringify({ speed }), { qos: 1 });

    await pump.printed(/"speed":2}\n/);
    expect(pump.lines).toEqual(['{"speed":1}', '{"speed":2}']);
  });

  test('a retained message reaches later subscribers, until it is cleared', async () => {
    const writer = await stage.join();
    await writer.publish('kept/a', 'old', { retain: true });
    await writer.publish('kept/a', 'new', { retain: true });
    const replayOf = async (filter) => {
      const reader = await stage.join();
      const subscription = await reader.subscribe([filter, 'ends/kept']);
      await reader.publish('ends/kept', '');
      const replay = [];
      for await (const message of subscription) {
        if (message.topic === 'ends/kept') break;
        replay.push([message.topic, message.text(), message.retain]);
      }
      // RabbitMQ refuses a message for a queue that it is just deleting.
      await subscription.unsubscribe();
      await reader.close();
      return replay;
    };

    expect(await replayOf('kept/a')).toEqual([['kept/a', 'new', true]]);
    expect(await replayOf('kept/+')).toEqual(stage.has('wildcard replay') ? [['kept/a', 'new', true]] : []);
    await writer.publish('kept/a', '', { retain: true });
    expect(await replayOf('kept/a')).toEqual([]);
  });

  test('overlapping filters each get what they match', async () => {
    const reader = await stage.join();
    const [wide, narrow] = [await collect(reader, 'plant/#'), await collect(reader, 'plant/+/heat')];
    const writer = await stage.join();

    await writer.publish('plant/1/heat', 'both');
    await writer.publish('plant/1/flow', 'wide');
    await writer.publish('plant/2/heat', 'end');

    const both = stage.has('distinct copies') ? ['both'] : ['both', 'both'];
    const beforeEnd = (texts) => texts.slice(0, texts.indexOf('end'));
    expect(beforeEnd(await wide.upTo('end'))).toEqual([...both, 'wide']);
    expect(beforeEnd(await narrow.upTo('end'))).toEqual(both);
    expect(reader.mishaps).toEqual([]);
  });

  test(`$share ${stage.has('$share') ? 'gives each job to one member' : 'brings nothing'}`, async () => {
    const [first, second, boss] = [await stage.join(), await stage.join(), await stage.join()];
    if (!stage.has('$share') && stage.has('MQTT 5')) {
      await expect(first.subscribe('$share/crew/farm/chores')).rejects.toMatchObject({ code: 'unsupported' });
      return;
    }
    const members = [await collect(first, '$share/crew/farm/chores'), await collect(second, '$share/crew/farm/chores')];
    const ends = [await collect(first, 'ends/chores'), await collect(second, 'ends/chores')];
    await publishAll(boss, 'farm/chores', numbered(20));
    await boss.publish('ends/chores', 'end');
    for (const end of ends) await end.upTo('end');

    const done = members.flatMap(({ texts }) => texts).sort((a, b) => a - b);
    expect(done).toEqual(stage.has('$share') ? numbered(20) : []);
    expect(members.map(({ texts }) => texts.length > 0)).toEqual([stage.has('$share'), stage.has('$share')]);
  });

  test(`requests ${stage.has('MQTT 5') ? 'get their own answers, from MQTT.js too' : 'are unsupported'}`, async () => {
    const caller = await stage.join();
    if (!stage.has('MQTT 5')) {
      await expect(caller.request('ask/us', '1')).rejects.toMatchObject({ code: 'unsupported' });
      return;
    }
    const ours = await stage.join();
    const questions = await ours.subscribe('ask/us');
    const answering = questions.forEach((question) => question.reply(`we heard ${question.text()}`));
    const theirs = await stage.mqttJs('ask/them');
    theirs.on('message', (_topic, payload, { properties: { responseTopic, correlationData } }) => {
      theirs.publish(responseTopic, `they heard ${payload}`, { qos: 1, properties: { correlationData } });
    });

    const ask = (topic) => Promise.all(numbered(20).map(async (text) => (await caller.request(topic, text)).text()));
    expect(await Promise.all([ask('ask/us'), ask('ask/them')])).toEqual(
      ['we', 'they'].map((who) => numbered(20).map((text) => `${who} heard ${text}`)),
    );
    await ours.close();
    await answering;
  });

  test('a message on a forbidden topic reaches nobody, and holds up no other for good', async () => {
    const watcher = await stage.join();
    const [allowed, leaked] = [await collect(watcher, 'gate/open'), await collect(watcher, FORBIDDEN_TOPIC)];
    const client = await stage.join({ clientId: 'trespasser' });

    const fates = await Promise.all(
      [
        client.publish('gate/open', 'before'),
        client.publish(FORBIDDEN_TOPIC, 'x'),
        client.publish('gate/open', 'after'),
      ].map((published) => published.then(() => 'acknowledged').catch((error) => error.code)),
    );

    // In MQTT 3.1.1, a broker that keeps the link has no way to refuse.
    const gentleFate = stage.has('MQTT 5') ? 'rejected' : 'acknowledged';
    expect(fates).toEqual(['acknowledged', stage.has('gentle refusals') ? gentleFate : 'poison', 'acknowledged']);
    expect([...new Set(await allowed.upTo('after'))]).toEqual(['before', 'after']);
    expect(leaked.texts).toEqual([]);
  });
}
