import { expect, test } from '@jest/globals';
import { describeWithMosquitto, freePorts } from '../support/mosquitto.js';
import { mosquitto } from './brokers.js';
import { collect, join, proxyTo } from './clients.js';
import { LONG_MS, until } from './harness.js';
import { doubled, missing, steadyLoad } from './load.js';

describeWithMosquitto('a failover and a failback between two Mosquittos, with QoS 2 load both ways,', () => {
  test.each([5, 4] as const)(
    'lose nothing, and double only the readings that the outage had cut off, with protocol version %i',
    async (protocolVersion) => {
      const [first, second] = [await mosquitto({ keepsAnyBacklog: true }), await mosquitto({ keepsAnyBacklog: true })];
      const refusing = await mosquitto({ users: { somebody: 'else' } });
      const [deadPort] = await freePorts(1);
      const door = await proxyTo(first);
      const offices = [await join(first.url), await join(second.url)];
      const readings = await Promise.all(offices.map((office) => collect(office, 'readings', 2)));
      const identity = { clientId: 'gateway', protocolVersion };
      const gateway = await join([door.url, second.url], {
        ...identity,
        reconnect: { minDelayMs: 10, maxDelayMs: 50, failbackAfterMs: 100 },
      });
      const commands = await collect(gateway, 'commands', 2);
      const up = steadyLoad(gateway, 'readings', 'reading', 2);
      const fromFirst = steadyLoad(offices[0], 'commands', 'first', 2);
      await Promise.all([up.more(30), fromFirst.more(30)]);

      door.targetPort = deadPort;
      door.cutNow();
      await until(() => gateway.connection?.broker === second.url);
      const beforeFailover = new Set(up.sent);
      await up.more(1); // The subscription is restored ahead of any new message.
      const fromSecond = steadyLoad(offices[1], 'commands', 'second', 2);
      const events: string[] = [];
      gateway.on('connected', ({ broker }) => events.push(`connected to ${broker}`));
      gateway.on('disconnected', (error) => events.push(error ? error.message : 'left'));
      gateway.on('connectFailed', (error) => events.push(error.message));

      /** Both directions go on, on the same link, after the gateway has tried the first broker so many times. */
      async function worksThrough(tries: number): Promise<void> {
        const links = door.counts.links + tries;
        await until(() => door.counts.links >= links || events.length > 0);
        await Promise.all([up.more(30), fromSecond.more(30)]);
        expect(events).toEqual([]);
        await commands.upTo(fromSecond.sent.at(-1) as string);
      }
      await worksThrough(3); // It accepts TCP, and hangs up.
      door.targetPort = refusing.port;
      await worksThrough(3);
      door.silence();
      door.cutNow();
      await worksThrough(1);
      const waiting = missing(fromFirst.sent, commands.texts);
      expect([events, gateway.lastError, waiting.length > 30]).toEqual([[], undefined, true]);

      door.targetPort = first.port;
      door.heal();
      await until(() => gateway.connection?.broker === door.url);
      await Promise.all([up.more(30), fromFirst.more(30)]);
      await Promise.all([up, fromFirst, fromSecond].map((load) => load.stop()));
      await commands.upTo(fromFirst.sent.at(-1) as string);
      expect(missing(fromFirst.sent, commands.texts)).toEqual([]);
      expect(events).toEqual(['left', `connected to ${door.url}`]);
      expect(gateway.mishaps.filter((mishap) => mishap !== 'sessionLost')).toEqual([]);
      await gateway.close();

      // What the second broker was given once the gateway had left waits in the session there.
      const rest = await collect(await join(second.url, identity), 'commands', 2);
      await offices[1].publish('commands', 'last', { qos: 2 });
      const allCommands = [...commands.texts, ...(await rest.upTo('last'))];
      for (const [index, office] of offices.entries()) await office.publish('readings', `last-${index}`, { qos: 2 });
      const allReadings = (await Promise.all(readings.map((one, index) => one.upTo(`last-${index}`)))).flat();
      expect([...missing(fromSecond.sent, allCommands), ...missing(up.sent, allReadings)]).toEqual([]);
      expect(doubled([...allCommands, ...allReadings]).filter((text) => !beforeFailover.has(text))).toEqual([]);
    },
    LONG_MS,
  );
});
