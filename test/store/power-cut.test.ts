import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../src/store/index.js';
import { settle, useVirtualTime } from '../support/scripted-broker.js';
import { Run, until } from './client-support.js';
import { Driver, seeded } from './support.js';

useVirtualTime();
jest.setTimeout(120_000);

const OUTBOUND = ['out 1', 'out 2', 'out 3', 'out 4'];
/** Two in a row are alike, so only the store's forgetting a packet id tells a new message from a resent one. */
const INBOUND = ['in 1', 'same', 'same', 'in 4'];

/** A machine whose disk takes its time, keeps only what was synced, and loses power during write number `cutAt`. */
class Machine {
  readonly db = new MemoryLevel();
  readonly disk;
  writes = 0;
  hasPower = true;

  constructor(disk, random, cutAt, cutWriteLands) {
    this.disk = new Map(disk);
    const batch = this.db.batch.bind(this.db);
    const unsynced = [];
    this.filled = batch(
      [...disk].map(([key, value]) => ({ type: 'put', key, value })),
      { valueEncoding: 'view' },
    );
    this.db.batch = async (operations, options) => {
      for (let turns = random() * 12; turns > 0; turns--) await nextTurn();
      unsynced.push(...operations);
      const isCut = this.hasPower && ++this.writes === cutAt;
      if (this.hasPower && options.sync && (!isCut || cutWriteLands)) {
        for (const { key, value } of unsynced.splice(0)) this.disk[value ? 'set' : 'delete'](key, value);
      }
      if (isCut) this.hasPower = false;
      await batch(operations, options);
    };
  }
}

/** Both QoS 2 exchanges of a broker that keeps its session. It sends one message at a time, always under id 1. */
class Broker {
  readonly delivered = [];
  readonly #held = new Set();
  #hasSession = false;
  sending = 0;
  hasPubrec = false;

  get idle() {
    return this.sending === INBOUND.length && this.#held.size === 0;
  }

  serve(link, machine) {
    link.onPacket = (packet) => machine.hasPower && this.#answer(link, packet);
  }

  #answer(link, { type, packetId, text }) {
    if (type === 'connect') {
      link.write({ type: 'connack', sessionPresent: this.#hasSession, properties: { receiveMaximum: 2 } });
      this.#send(link, this.#hasSession);
      this.#hasSession = true;
    } else if (type === 'publish') {
      if (!this.#held.has(packetId)) this.delivered.push(text);
      this.#held.add(packetId);
      link.write({ type: 'pubrec', packetId });
    } else if (type === 'pubrel') {
      link.write({ type: 'pubcomp', packetId, reasonCode: this.#held.delete(packetId) ? 0 : 0x92 });
    } else if (type === 'pubrec') {
      this.hasPubrec = true;
      this.#send(link);
    } else if (type === 'pubcomp') {
      this.hasPubrec = false;
      this.sending++;
      this.#send(link);
    }
  }

  #send(link, dup = false) {
    if (this.hasPubrec) link.write({ type: 'pubrel', packetId: 1 });
    else if (this.sending < INBOUND.length) {
      link.write({ type: 'publish', topic: 'in', qos: 2, packetId: 1, payload: INBOUND[this.sending], dup });
    }
  }
}

/** Lives until its power is cut or all is done. Without power, nothing that it does reaches the world. */
async function live(world, machine, texts, random) {
  await machine.filled;
  const run = new Run({ store: levelStore(machine.db) });
  run.broker.onLink = (link) => world.broker.serve(link, machine);
  const reading = (async () => {
    for await (const message of run.client) {
      if (machine.hasPower) world.handled.push({ index: world.broker.sending, text: message.text() });
    }
  })();
  for (const text of texts) {
    if (machine.hasPower) await run.client.enqueue('out', text, { qos: 2 });
    if (machine.hasPower) world.promised.push(text);
    if (random() < 0.5) await settle();
  }
  await until(() => !machine.hasPower || (world.broker.idle && run.client.stats().queued === 0));
  await run.stop();
  await reading;
  world.errors.push(...run.errors);
}

/** Whether the ledger on `disk` says that the inbound id is held. */
async function holdsInboundId(disk) {
  const machine = new Machine(disk, () => 0, 0, false);
  await machine.filled;
  const driver = await Driver.open(levelStore(machine.db), 'tester');
  return driver.snapshot.received.has(1);
}

test.each([1, 2, 3])('a power cut at any write loses and doubles no QoS 2 message (seed %d)', async (seed) => {
  let cuts = 0;
  for (let cutAt = 1, wasCut = true; wasCut; cutAt++) {
    for (const lands of [false, true]) {
      const random = seeded(seed);
      const world = { broker: new Broker(), promised: [], handled: [], errors: [] };
      const first = new Machine(new Map(), random, cutAt, lands);
      await live(world, first, OUTBOUND, random);
      wasCut = !first.hasPower;
      if (wasCut) cuts++;
      const { sending, hasPubrec } = world.broker;
      const wasRecorded = hasPubrec || (await holdsInboundId(first.disk));
      const handledBefore = world.handled.length;
      await live(world, new Machine(first.disk, random, 0, false), ['after'], random);

      // A message whose enqueue() had not resolved may arrive or not.
      const story = `cut at write ${cutAt}, which ${lands ? 'landed' : 'was lost'}`;
      const arrived = world.broker.delivered;
      expect([story, arrived]).toEqual([story, [...OUTBOUND.slice(0, arrived.length - 1), 'after']]);
      expect([story, arrived]).toEqual([story, expect.arrayContaining(world.promised)]);

      // The one that was being handled comes again, unless its id had been synced.
      const handled = world.handled.map(({ index, text }) => `${index} ${text}`);
      const all = INBOUND.map((text, index) => `${index} ${text}`);
      expect([story, handled.slice(0, handledBefore)]).toEqual([story, all.slice(0, handledBefore)]);
      expect([story, handled.slice(handledBefore)]).toEqual([story, all.slice(sending + (wasRecorded ? 1 : 0))]);
      expect([story, [...new Set(handled)], world.errors]).toEqual([story, all, []]);
    }
  }
  expect(cuts).toBeGreaterThan(2 * 2 * INBOUND.length);
});
