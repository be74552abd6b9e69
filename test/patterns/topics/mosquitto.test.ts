import { symlinkSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { decode } from 'cborg';
import { router, topic } from '../../../src/index.js';
import { projectOn, snippet } from '../../docs/running.js';
import { join } from '../../interop/clients.js';
import { afterTest, numbered, ROOT, until } from '../../interop/harness.js';
import { describeWithMosquitto, startMosquitto } from '../../support/mosquitto.js';

const CLIENT = "const client = await (await import('holdfast-mqtt')).connect('mqtt://localhost');";

async function stage() {
  const broker = await startMosquitto();
  afterTest(() => broker.close());
  return { broker, client: await join(broker.url), ...projectOn(broker.url) };
}

describeWithMosquitto('typed topics on Mosquitto', () => {
  test('in a group whose routes overlap, each message is handled once, by its first route', async () => {
    const { broker, client } = await stage();
    const [alarms, events] = [topic('sites/{site}/alarm'), topic('sites/{site}/{...rest}')];
    const handled = [];
    const app = router()
      .on(alarms, ({ params }) => handled.push(`alarm ${params.site}`))
      .on(events, ({ params }) => handled.push(`event ${params.site}:${params.rest}`));
    for (const clientId of ['one', 'two']) {
      const worker = await join(broker.url, { clientId });
      void (await worker.subscribe(app.filters({ share: 'workers' }))).forEach(app.handle);
    }

    await Promise.all(numbered(20).map((site) => alarms.publish(client, { site }, '')));
    for (const name of ['sites//alarm', 'sites/oslo', 'sites/end/a', 'sites/end/b']) await client.publish(name, '');
    await until(() => handled.filter((one) => one.startsWith('event end')).length === 2); // one for each member

    const expected = [
      'alarm ',
      'event oslo:',
      'event end:a',
      'event end:b',
      ...numbered(20).map((site) => `alarm ${site}`),
    ];
    expect(handled.sort()).toEqual(expected.sort());
  });

  test("the README's typed topic runs", async () => {
    const { run } = await stage();
    const program = run(snippet('README.md', 'router()'), CLIENT);
    await program.printed(/\n/);
    expect(program.lines).toEqual(['7 21']);
  });

  test("the manual's worker waits out its database, and sets a misfit aside", async () => {
    const { client, run } = await stage();
    const given = `${CLIENT}
      let failures = 0;
      async function save(id, celsius) {
        if (failures++ < 2) throw new Error('the database is down');
        console.log(id, celsius);
      }
      const setAside = async (error) => console.log(error.code);`;
    const program = run(snippet('docs/guide/topics.md', 'router()'), given);
    await program.printed(/7 21/);
    await client.publish('sites/oslo/devices/8', '{"celsius":"warm"}');
    await client.publish('sites/oslo/devices/9', '{"celsius":3}');
    await program.printed(/9 3\n/);
    expect(program.lines).toEqual(['7 21', 'invalid-argument', '9 3']);
  });

  test("the manual's codec keeps a 64-bit id", async () => {
    const { client, folder, run } = await stage();
    symlinkSync(`${ROOT}/node_modules/cborg`, `${folder}/node_modules/cborg`);
    const orders = await client.subscribe('orders/tea');
    const readBack = 'for (const id of [7n, 2n ** 64n - 1n]) console.log(cbor.decode(cbor.encode({ id })).id);';
    const program = run(`${snippet('docs/guide/topics.md', 'cborg')}${readBack}`, CLIENT);
    await program.until(() => program.lines.length === 2);

    const { payload, contentType } = await orders.receive();
    expect([String(decode(payload).id), contentType]).toEqual(['9007199254740993', 'application/cbor']);
    expect(program.lines).toEqual(['7n', '18446744073709551615n']);
  });
});
