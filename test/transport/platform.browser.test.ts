import { inspect } from 'node:util';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { build } from 'esbuild';
import { platform } from '../../src/transport/platform.browser.js';
import { record, targetFor } from './links.js';

const SLICE = new Uint8Array(65_536);
let socket;

class FakeWebSocket {
  OPEN = 1;
  readyState = 0;
  bufferedAmount = 0;
  sent = [];
  closeCodes = [];

  constructor(url, protocol) {
    socket = Object.assign(this, { url, protocol });
  }

  send(bytes) {
    this.sent.push(bytes);
    this.bufferedAmount += bytes.length;
  }

  close(code) {
    this.readyState = 2;
    this.closeCodes.push(code);
  }

  accept() {
    this.readyState = 1;
    this.onopen?.();
  }

  receive(text) {
    this.onmessage?.({ data: new TextEncoder().encode(text).buffer });
  }

  end(code, reason = '') {
    this.readyState = 3;
    this.onclose?.({ code, reason });
  }
}

async function openLink() {
  const opening = platform.open(targetFor('ws://broker.test'));
  socket.accept();
  return record(await opening);
}

function fill({ transport }) {
  while (transport.write(SLICE));
}

/** A timer's callback runs from a message, which fake timers do not deliver. */
function advance(ms) {
  jest.advanceTimersByTime(ms);
  return new Promise((resolve) => platform.afterTick(resolve));
}

beforeEach(() => {
  jest.useFakeTimers();
  globalThis.WebSocket = FakeWebSocket;
});

afterEach(() => void jest.useRealTimers());

describe("a browser's link", () => {
  test('opens the URL without its credentials, and misses nothing that comes before it is listened to', async () => {
    const opening = platform.open(targetFor('wss://me:pw@[::1]:8443/mqtt?sig=1'));
    expect(socket).toMatchObject({ url: 'wss://[::1]:8443/mqtt?sig=1', protocol: 'mqtt', binaryType: 'arraybuffer' });
    socket.accept();
    socket.receive('early');
    socket.end(1000);
    const link = record(await opening);
    expect(link.size).toBe(0);
    await jest.advanceTimersByTimeAsync(0);
    expect([link.text(), link.closes, link.transport.canPause]).toEqual(['early', [undefined], false]);
  });

  test('backs up by bufferedAmount, and drains once when there is room', async () => {
    const link = await openLink();
    fill(link);
    expect(socket.sent).toHaveLength(4);
    for (let poll = 0; poll < 10; poll++) await advance(250);
    expect(link.drains).toBe(0);
    socket.bufferedAmount -= SLICE.length;
    await advance(250);
    expect([link.drains, jest.getTimerCount()]).toEqual([1, 0]);
  });

  test('drains on a message when its timers are held back', async () => {
    const link = await openLink();
    fill(link);
    socket.bufferedAmount = 0;
    socket.receive('ack');
    expect([link.drains, jest.getTimerCount()]).toEqual([1, 0]);
  });

  test('closes with code 1000, and reports it when the broker has too', async () => {
    const link = await openLink();
    link.transport.end();
    expect([socket.closeCodes, link.transport.write(SLICE), socket.sent, link.closes]).toEqual([[1000], false, [], []]);
    socket.end(1000);
    expect(link.closes).toEqual([undefined]);
  });

  test('leaves no timer and says nothing after destroy()', async () => {
    const link = await openLink();
    fill(link);
    link.transport.destroy();
    expect([socket.readyState, jest.getTimerCount()]).toEqual([2, 0]);
    socket.receive('late');
    socket.end(1006);
    expect([link.size, link.closes]).toEqual([0, []]);
  });

  test.each([
    ['a text frame', () => socket.onmessage({ data: 'hello' }), /text frame/],
    ['a close code', () => socket.end(1008, 'token expired'), /1008 "token expired"/],
  ])('ends in words at %s', async (_, fault, words) => {
    const link = await openLink();
    fill(link);
    fault();
    expect(link.closes.map(({ message }) => message)).toEqual([expect.stringMatching(words)]);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('that cannot be opened says what to check', async () => {
    const opening = platform.open(targetFor('wss://broker.test'));
    socket.onerror();
    await expect(opening).rejects.toThrow(/port and path.*certificate/);
  });

  test('that is aborted while opening is closed', async () => {
    const controller = new AbortController();
    const opening = platform.open(targetFor('ws://broker.test', { signal: controller.signal }));
    controller.abort();
    await expect(opening).rejects.toThrow(/given up/);
    expect(socket.readyState).toBe(2);
  });

  test("that the browser forbids is explained without the browser's error, which quotes the query", async () => {
    globalThis.WebSocket = function (url) {
      throw new Error(`insecure: ${url}`);
    };
    const error = await platform.open(targetFor('ws://broker.test/?token=hush')).catch((failure) => failure);
    expect(error.message).toMatch(/only wss:\/\//);
    expect(inspect(error)).not.toMatch(/hush/);
  });
});

describe("a browser's platform", () => {
  test.each([
    ['mqtt://a', {}, /cannot open mqtt:\/\/.*ws:\/\//],
    ['mqtts://a', {}, /cannot open mqtts:\/\/.*wss:\/\//],
    ['wss://a', { tls: { ca: 'x' } }, /tls option works only in Node/],
    ['wss://a', { headers: { a: 'b' } }, /headers option works only in Node/],
    ['wss://a', { dial() {} }, /dial option works only in Node/],
  ])('refuses %s with %j', async (url, options, words) => {
    expect(platform.unsupported(targetFor(url, options))).toMatch(words);
    await expect(platform.open(targetFor(url, options))).rejects.toThrow(words);
  });

  test('runs afterTick and afterInput without a timer, after promise reactions, and closes its channel', async () => {
    const close = jest.spyOn(Object.getPrototypeOf(new MessageChannel().port1), 'close');
    const order = [];
    platform.afterInput(() => order.push('cancelled'))();
    close.mockClear();
    const finished = new Promise((done) => platform.afterInput(() => done(order.push('input'))));
    platform.afterTick(() => order.push('tick'));
    for (let depth = 0; depth < 100; depth++) await undefined;
    order.push('reactions');
    await finished;
    expect(order).toEqual(['reactions', 'tick', 'input']);
    expect(close).toHaveBeenCalledTimes(2);
  });

  test("runs a timer's callback in a task of its own, and can cancel it until then", async () => {
    const calls = [];
    platform.after(10, () => calls.push('kept'));
    platform.after(10, () => calls.push('cancelled early'))();
    const cancel = platform.after(10, () => calls.push('cancelled late'));
    jest.advanceTimersByTime(10);
    expect(calls).toEqual([]);
    cancel();
    await advance(0);
    expect(calls).toEqual(['kept']);
  });

  test('tells of changes of the network, and of a page that is shown, until it is told to stop', () => {
    const events = new EventTarget();
    globalThis.addEventListener = events.addEventListener.bind(events);
    globalThis.removeEventListener = events.removeEventListener.bind(events);
    const changes = [];
    const dispatchAll = () => {
      for (const type of ['offline', 'online']) events.dispatchEvent(new Event(type));
      for (const visibilityState of ['hidden', 'visible']) {
        globalThis.document = { visibilityState };
        events.dispatchEvent(new Event('visibilitychange'));
      }
      delete globalThis.document;
    };
    const stop = platform.watchNetwork((change) => changes.push(change));
    dispatchAll();
    stop();
    dispatchAll();
    expect(changes).toEqual(['offline', 'online', 'visible']);
  });

  test("bundles from the package's own sources, with nothing of Node's", async () => {
    jest.useRealTimers();
    const entryPoints = ['src/transport/platform.browser.ts'];
    const { outputFiles } = await build({ entryPoints, bundle: true, platform: 'browser', write: false });
    expect(outputFiles[0].text).not.toMatch(/node_modules|\bBuffer\b|\bprocess\./);
  });
});
