import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

const STEP_MS = 20;

/** Stands between a client and its broker. It resets each link after `linkMs`, if that is given. */
export async function startRelay(brokerPort, linkMs) {
  const sockets = [];
  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ host: '127.0.0.1', port: brokerPort, noDelay: true });
    client.pipe(broker).pipe(client);
    client.on('error', () => broker.destroy());
    broker.on('error', () => client.destroy());
    sockets.push(client, broker);
    if (linkMs) setTimeout(() => [client, broker].forEach((socket) => socket.resetAndDestroy()), linkMs);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    /** The links so far stay open, and never carry another byte. */
    silence: () => sockets.forEach((socket) => socket.unpipe().pause()),
  };
}

/** Carries at most `bytesPerSecond` in each direction of each link. */
export async function startSlowRelay(brokerPort, bytesPerSecond) {
  const stepBytes = Math.ceil((bytesPerSecond * STEP_MS) / 1000);
  async function* trickle(chunks) {
    for await (const chunk of chunks) {
      for (let offset = 0; offset < chunk.length; offset += stepBytes) {
        const piece = chunk.subarray(offset, offset + stepBytes);
        await sleep((piece.length / bytesPerSecond) * 1000);
        yield piece;
      }
    }
  }
  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ host: '127.0.0.1', port: brokerPort, noDelay: true });
    pipeline(client, trickle, broker, trickle, client, () => broker.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: server.address().port };
}
