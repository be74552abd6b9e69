import { randomBytes } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { startProxy } from '../support/proxy.js';
import { afterTest, echo, openLink, serve, until } from './links.js';

async function proxied(onPeer, cuts = undefined) {
  const server = await serve('mqtt', onPeer);
  const proxy = await startProxy(server.port, cuts);
  afterTest(() => proxy.close());
  return { server, proxy };
}

describe('a link through the faulty proxy', () => {
  test('gets the bytes before each cut, which the seed decides', async () => {
    const sent = randomBytes(20_000);
    const sizes = async (seed) => {
      const { proxy } = await proxied((peer) => peer.write(sent), { direction: 'down', seed });
      const found = [];
      while (found.length < 3) {
        const link = await openLink(proxy.url);
        await link.closed();
        expect(Buffer.concat(link.chunks).equals(sent.subarray(0, link.size))).toBe(true);
        found.push(link.size);
      }
      expect(proxy.counts.cuts).toBe(3);
      return found;
    };
    const first = await sizes(7);
    expect(new Set(first.filter((size) => size >= 2048 && size <= 8192)).size).toBe(3);
    expect(await sizes(7)).toEqual(first);
  });

  test('is cut on the way up, at both ends', async () => {
    let received = 0;
    const plan = { direction: 'up', minBytes: 1000, maxBytes: 1000 };
    const { proxy, server } = await proxied((peer) => peer.on('data', (chunk) => (received += chunk.length)), plan);
    const link = await openLink(proxy.url);
    link.transport.write(new Uint8Array(5000));
    await link.closed();
    await until(() => server.sockets[0]?.destroyed);
    expect(received).toBe(1000);
  });

  test('hears neither bytes nor a close while it is silent, and both once it heals', async () => {
    const { proxy, server } = await proxied((peer) => peer.end('late'));
    proxy.silence();
    const link = await openLink(proxy.url);
    await until(() => server.sockets[0]?.writableFinished);
    expect([link.size, link.closes]).toEqual([0, []]);
    proxy.heal();
    await link.closed();
    expect(link.text()).toBe('late');
  });

  test('gets everything in small steps when throttled, and a reset when cut', async () => {
    const { proxy } = await proxied(echo);
    proxy.throttle(5000, 'down');
    const link = await openLink(proxy.url);
    link.transport.write(new Uint8Array(1000));
    await until(() => link.size === 1000);
    expect(link.chunks.length).toBeGreaterThan(1);
    proxy.cutNow();
    expect((await link.closed()).message).toMatch(/reset/);
  });
});
