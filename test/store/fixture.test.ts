/**
 * The fixture is what a client of format 1 left when it was killed, at the start of 2030 by its clock. Every later
 * version must open it, so it is never made again.
 */
import { fileURLToPath } from 'node:url';
import { beforeEach, expect, jest, test } from '@jest/globals';
import { diskStore, inspectStore } from '../../src/store/index.js';
import { track, useVirtualTime } from '../support/scripted-broker.js';
import { Run, until } from './client-support.js';
import { afterTest, copyOf } from './support.js';

const FIXTURE = fileURLToPath(new URL('fixtures/format-1', import.meta.url));

useVirtualTime();
beforeEach(() => jest.setSystemTime(Date.UTC(2030, 0, 1, 1)));

function start() {
  return Run.start({ store: diskStore(copyOf(FIXTURE)), clientId: 'fixture' });
}

test('a store of format 1 can be inspected', async () => {
  const inspection = await inspectStore(copyOf(FIXTURE));
  afterTest(() => inspection.close());
  const messages = [];
  for await (const message of inspection.messages()) messages.push(message);
  expect(inspection).toMatchObject({
    clientId: 'fixture',
    format: 1,
    totals: { messages: 9 },
    received: [7],
    problems: [],
  });
  expect(inspection.flights).toEqual(
    new Map([
      [3, { packetId: 2292, released: true }],
      [4, { packetId: 2293, released: false }],
      [5, { packetId: 2294, released: false }],
    ]),
  );
  expect(messages.slice(4, 8)).toMatchObject([
    { seq: 7, expiresAt: Date.UTC(2030, 0, 1, 0, 1) },
    { seq: 8, expiresAt: Date.UTC(2030, 0, 1, 2) },
    { seq: 9, qos: 0, expiresAt: undefined, request: false },
    { seq: 10, request: true },
  ]);
});

test('each message of a store of format 1 goes on from its state', async () => {
  const run = await start();
  await run.drain({ sessionPresent: true });
  expect(run.broker.link.packets).toContainEqual(expect.objectContaining({ type: 'pubrel', packetId: 2292 }));
  expect(run.sent).toMatchObject([
    { text: 'sent at QoS 2', qos: 2, packetId: 2293, dup: true },
    { text: 'sent at QoS 1', qos: 1, packetId: 2294, dup: true },
    { topic: 'größe/温度', qos: 2, retain: true, dup: false },
    { text: 'expiring', properties: { messageExpiryInterval: 3600 } },
    { text: 'queued at QoS 0', qos: 0 },
    { text: '', qos: 1 },
  ]);
  const { payload, properties } = run.sent[2];
  expect([[...payload], [...properties.correlationData]]).toEqual([[0, 0xf7, 0xff], [0x63]]);
  expect(properties).toMatchObject({
    contentType: 'application/octet-stream',
    responseTopic: 'r',
    userProperties: [
      ['a', '1'],
      ['a', '2'],
    ],
  });
  expect([run.dropped, run.errors]).toEqual([[['expired', 'expired']], []]);
});

test('a store of format 1 knows the QoS 2 message that it has received', async () => {
  const run = await start();
  const receiving = track(run.client.receive());
  const link = await run.goOnline({ sessionPresent: true });
  await link.send({ type: 'publish', topic: 'in', qos: 2, packetId: 7, payload: 'received', dup: true });
  await until(() => link.packets.some(({ type }) => type === 'pubcomp'));
  expect(link.take('pubrec', 'pubcomp')).toMatchObject([{ packetId: 7 }, { packetId: 7, reasonCode: 0 }]);
  expect(receiving.state).toBe('pending');
});
