import { describe, expect, jest, test } from '@jest/globals';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { acknowledgeRest, publishAll, texts, types } from './script.js';

useVirtualTime();

const carrying = (data, authenticationMethod = 'demo') => ({
  authenticationMethod,
  authenticationData: data && Buffer.from(data),
});
const auth = (reasonCode, data, method) => ({ type: 'auth', reasonCode, properties: carrying(data, method) });
const said = ({ type, reasonCode, properties }) => [
  type,
  reasonCode,
  properties.authenticationMethod,
  properties.authenticationData?.toString(),
];
const fail = () => Promise.reject(new Error('no luck'));
const hang = () => new Promise(() => {});

class Demo {
  method = 'demo';
  finished = [];
  #starts = 0;

  async start() {
    return Buffer.from(`start ${++this.#starts}`);
  }

  challenge(data) {
    return Buffer.from(`re: ${data}`);
  }

  finish(data) {
    this.finished.push(data?.toString());
  }
}

describe('an authenticator', () => {
  test('opens each connection, answers every challenge, and sees the last word', async () => {
    const authenticator = new Demo();
    const broker = new ScriptedBroker();
    const client = broker.client({ authenticator });
    await publishAll(client, ['early']);
    await broker.link.send(auth(0x18, 'one'));
    await broker.link.send(auth(0x18, 'two'));
    expect(broker.link.take().map(said)).toEqual([
      ['connect', undefined, 'demo', 'start 1'],
      ['auth', 0x18, 'demo', 're: one'],
      ['auth', 0x18, 'demo', 're: two'],
    ]);
    await broker.accept(carrying('proof'));
    expect(texts(broker.link.take())).toEqual(['early']);
    expect(said((await broker.reconnect(carrying())).connect)[3]).toBe('start 2');
    expect(authenticator.finished).toEqual(['proof', undefined]);
  });

  test('holds everything back until finish() has accepted the broker, and loses nothing meanwhile', async () => {
    const finish = () => new Promise((resolve) => setTimeout(resolve, 1000));
    const { client, link } = await connected({ authenticator: { method: 'demo', finish } }, carrying());
    const receiving = track(client.receive());
    await publishAll(client, ['out']);
    for (const payload of ['first', 'second']) await link.send({ type: 'publish', topic: 'in', payload });
    expect([client.state, receiving.state, link.take()]).toEqual(['connecting', 'pending', []]);
    await advance(1000);
    expect([receiving.value.text(), (await client.receive()).text(), ...texts(link.take())]).toEqual([
      'first',
      'second',
      'out',
    ]);
  });

  const accepted = { type: 'connack', properties: carrying() };
  test.each([
    ['start() fails', { start: fail }, undefined, /start\(\) failed: no luck/],
    ['start() hangs', { start: hang }, undefined, /start\(\) did not finish/],
    ['start() returns text', { start: () => 'token' }, undefined, /must return a Uint8Array/],
    ['start() returns too much', { start: () => new Uint8Array(65_536) }, undefined, /65,535/],
    ['challenge() fails', { challenge: fail }, auth(0x18), /challenge\(\) failed: no luck/],
    ['challenge() hangs', { challenge: hang }, auth(0x18), /timed out.*authenticator/],
    ['challenge() is missing', {}, auth(0x18), /has no challenge/],
    ['finish() fails', { finish: fail }, accepted, /finish\(\) failed: no luck/],
    ['finish() hangs', { finish: hang }, accepted, /timed out.*authenticator/],
    ['the challenge is for another method', { challenge: () => undefined }, auth(0x18, 'x', 'other'), /another method/],
    ['CONNACK is for another method', {}, { type: 'connack', properties: carrying('x', 'other') }, /another auth/],
    ['the broker does not know the method', {}, { type: 'connack', reasonCode: 0x8c }, /bad authentication method/],
  ])('fails the attempt, with nothing published, when %s', async (_, steps, answer, words) => {
    const broker = new ScriptedBroker();
    await publishAll(broker.client({ authenticator: { method: 'demo', ...steps } }), ['secret']);
    if (answer) await broker.link.send(answer);
    await advance(10_000);
    expect(broker.heard('connectFailed')[0]).toMatchObject({
      code: 'connect-failed',
      message: expect.stringMatching(words),
    });
    expect(broker.heard('connected')).toEqual([]);
    expect(broker.links.flatMap((link) => link.take('publish'))).toEqual([]);
  });

  test('that is missing makes AUTH a breach of the protocol', async () => {
    const { broker, link } = await connected();
    await link.send(auth(0x18));
    expect(link.take()).toMatchObject([{ type: 'disconnect', reasonCode: 0x82 }]);
    expect(broker.heard('disconnected')).toMatchObject([{ code: 'protocol-error' }]);
  });
});

describe('reauthenticate()', () => {
  async function authenticated() {
    const authenticator = new Demo();
    return { authenticator, ...(await connected({ authenticator }, carrying('first'))) };
  }

  async function renewing() {
    const scene = await authenticated();
    const call = track(scene.client.reauthenticate());
    await settle();
    return { ...scene, call };
  }

  test('runs the exchange again on the open link, while messages go on', async () => {
    const { authenticator, client, link, call } = await renewing();
    await link.send(auth(0x18, 'one'));
    expect(link.take().map(said)).toEqual([
      ['auth', 0x19, 'demo', 'start 2'],
      ['auth', 0x18, 'demo', 're: one'],
    ]);
    await publishAll(client, ['meanwhile']);
    expect([...texts(await acknowledgeRest(link)), call.state]).toEqual(['meanwhile', 'pending']);
    await link.send(auth(0, 'second'));
    expect([call.state, ...authenticator.finished]).toEqual(['resolved', 'first', 'second']);
  });

  test('shares one exchange between calls that overlap, and starts a new one for a call that follows', async () => {
    const { client, link } = await authenticated();
    link.onPacket = ({ type }) => type === 'auth' && link.write(auth(0));
    await Promise.all([client.reauthenticate(), client.reauthenticate()]);
    expect(link.take('auth')).toHaveLength(1);
    await client.reauthenticate();
    await client.reauthenticate();
    expect(link.take('auth')).toHaveLength(2);
  });

  test('waits for a connection', async () => {
    const { broker, client, link } = await authenticated();
    await link.cut();
    const call = track(client.reauthenticate());
    const next = await broker.accept(carrying());
    expect(types(next.take())).toEqual(['auth']);
    await next.send(auth(0));
    expect(call.state).toBe('resolved');
  });

  test.each([
    [
      'the broker refuses',
      (link) => link.send({ type: 'disconnect', reasonCode: 0x87 }),
      { code: 'rejected', reasonCode: 0x87 },
    ],
    ['the link is cut', (link) => link.cut(), { code: 'connection-lost' }],
    ['the broker never answers', () => advance(20_000), { code: 'connection-lost' }],
    ['the broker switches methods', (link) => link.send(auth(0x18, 'x', 'other')), { code: 'protocol-error' }],
  ])('rejects when %s, and the client connects again', async (_, happen, error) => {
    const { broker, client, link, call } = await renewing();
    await happen(link);
    expect(call.error).toMatchObject(error);
    await broker.accept(carrying());
    expect([link.closed, client.state]).toEqual([true, 'connected']);
  });

  test.each([
    ['challenge', 0x18],
    ['finish', 0],
  ])('rejects and leaves the broker when %s() fails', async (step, reasonCode) => {
    const { authenticator, link, call } = await renewing();
    jest.spyOn(authenticator, step).mockImplementationOnce(fail);
    await link.send(auth(reasonCode));
    expect(call.error).toMatchObject({ code: 'rejected', message: expect.stringContaining('no luck') });
    expect(link.packets.at(-1).type).toBe('disconnect');
  });

  test('rejects and keeps the link when start() fails', async () => {
    const { authenticator, client, link } = await authenticated();
    jest.spyOn(authenticator, 'start').mockImplementationOnce(fail);
    await expect(client.reauthenticate()).rejects.toMatchObject({ code: 'rejected' });
    expect([client.state, link.take()]).toEqual(['connected', []]);
  });

  test('can be tried again after a start() that hung and was aborted', async () => {
    const { authenticator, client, link } = await authenticated();
    jest.spyOn(authenticator, 'start').mockImplementationOnce(hang);
    const controller = new AbortController();
    track(client.reauthenticate({ signal: controller.signal }));
    await advance(60_000);
    controller.abort();
    track(client.reauthenticate());
    await settle();
    expect(link.take('auth')).toHaveLength(1);
  });

  test("rejects with 'closed' when the client closes", async () => {
    const { client, call } = await renewing();
    await client.close();
    expect(call.error.code).toBe('closed');
  });

  test('needs an authenticator', async () => {
    const { client } = await connected();
    await expect(client.reauthenticate()).rejects.toMatchObject({
      code: 'invalid-argument',
      message: expect.stringContaining('authenticator'),
    });
  });
});
