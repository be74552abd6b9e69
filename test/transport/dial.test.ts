import net from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { certificates } from '../support/certificates.js';
import { echo, failureOf, listen, openLink, serve, until } from './links.js';

afterEach(() => void jest.useRealTimers());

describe('dial', () => {
  test("gets the URL's host unresolved, and TLS on top of it checks that name", async () => {
    const { authority, ca } = certificates();
    const { port } = await serve('mqtts', echo, authority.issue('broker', { names: ['broker.test'] }));
    const dial = jest.fn(async () => net.connect(port, '127.0.0.1'));
    const link = await openLink('mqtts://broker.test', { dial, tls: { ca } });
    expect(dial.mock.calls).toEqual([[{ host: 'broker.test', port: 8883, signal: expect.anything() }]]);
    expect(link.steps).toEqual(['tcp', 'tls']);
    expect((await failureOf('mqtts://other.test', { dial, tls: { ca } })).message).toMatch(/another name/);
  });

  test('works with an in-memory stream under fake timers, whose answer never comes from inside write()', async () => {
    jest.useFakeTimers();
    const stream = new Duplex({
      read() {},
      write(chunk, _encoding, done) {
        this.push(chunk);
        done();
      },
    });
    const link = await openLink('broker.test', { dial: () => stream });
    await jest.advanceTimersByTimeAsync(0);
    link.transport.write(Buffer.from('a'));
    link.transport.write(Buffer.from('b'));
    expect(link.size).toBe(0);
    stream.push('c');
    stream.push(null);
    await jest.advanceTimersByTimeAsync(0);
    expect([link.text(), link.closes, stream.destroyed]).toEqual(['abc', [undefined], true]);
  });

  test('has a stream that comes after the abort destroyed', async () => {
    const controller = new AbortController();
    const stream = new PassThrough();
    let deliver;
    const dial = () => new Promise((resolve) => (deliver = resolve));
    const failure = failureOf('broker.test', { dial, signal: controller.signal });
    await until(() => deliver);
    controller.abort();
    expect((await failure).message).toMatch(/given up/);
    deliver(stream);
    await until(() => stream.destroyed);
  });

  test('is not called when the attempt has already been given up', async () => {
    const dial = jest.fn();
    await failureOf('broker.test', { dial, signal: AbortSignal.abort() });
    expect(dial).not.toHaveBeenCalled();
  });

  test.each([
    ['throws', () => JSON.parse('{'), /^dial\(\) failed: /],
    ['rejects', () => Promise.reject(new Error('proxy said 407')), /^dial\(\) failed: proxy said 407/],
    ['returns nothing', () => undefined, /must return a Duplex/],
    ['returns a closed stream', () => new PassThrough().destroy(), /closed before/],
    ['returns a failed stream', () => new PassThrough().destroy(new Error('tunnel broke')), /tunnel broke/],
    ['returns a stream of text', () => new PassThrough().setEncoding('utf8'), /encoding/],
  ])('that %s fails the attempt in words', async (_, dial, words) => {
    expect((await failureOf('broker.test', { dial })).message).toMatch(words);
  });

  test('that returns a socket which is then refused says so', async () => {
    const server = net.createServer();
    const { port } = await listen(server);
    await new Promise((resolve) => server.close(resolve));
    const error = await failureOf('broker.test', { dial: () => net.connect(port, '127.0.0.1') });
    expect(error.message).toMatch(/^connection refused/);
  });

  test('whose stream throws in a write has the link closed, not the caller hit', async () => {
    const stream = new Duplex({ read() {}, write: () => JSON.parse('{') });
    const link = await openLink('broker.test', { dial: () => stream });
    expect(link.transport.write(Buffer.of(1))).toBe(false);
    expect(link.closes).toEqual([]);
    expect((await link.closed()).message).toMatch(/JSON/);
  });

  test('cannot serve a Unix socket', async () => {
    expect((await failureOf((await serve('unix', echo)).url, { dial: jest.fn() })).message).toMatch(/unix:\/\//);
  });
});
