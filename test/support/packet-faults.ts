/** Faults that strike at one chosen packet, where those of `proxy.ts` strike at a byte or a moment. */
import { connect } from 'node:net';
import { Duplex } from 'node:stream';

const TYPES = { 3: 'publish', 4: 'puback', 5: 'pubrec', 6: 'pubrel', 7: 'pubcomp' };

/** `up` is from the client to the broker. A packet at which the link is cut is lost too. */
export type Judge = (packet: { type?: string; way: 'up' | 'down'; port: number }) => 'lose' | 'cut' | undefined;

/** A `dial` that asks `judge` about each packet. */
export function faultyDial(judge: Judge) {
  return ({ host, port }): Duplex => {
    const socket = connect({ host, port, noDelay: true });
    const carry = (way: 'up' | 'down', pass: (packet: Buffer) => unknown) =>
      framing((packet) => {
        if (link.destroyed) return;
        const fate = judge({ type: TYPES[packet[0] >> 4], way, port });
        if (fate === 'cut') link.destroy(Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }));
        else if (fate !== 'lose') pass(packet);
      });
    const up = carry('up', (packet) => socket.write(packet));
    const down = carry('down', (packet) => link.push(packet));
    const link = new Duplex({
      read() {},
      write(chunk, _encoding, done) {
        up(chunk);
        done();
      },
      final: (done) => void socket.end(done),
      destroy(error, done) {
        socket.destroy();
        done(error);
      },
    });
    socket.on('data', down);
    socket.on('end', () => link.push(null));
    socket.on('error', (error) => link.destroy(error));
    return link;
  };
}

/** Returns a function that takes chunks, and calls `onPacket` with each whole packet. */
function framing(onPacket: (packet: Buffer) => void): (chunk: Buffer) => void {
  let bytes = Buffer.alloc(0);
  return (chunk) => {
    bytes = Buffer.concat([bytes, chunk]);
    for (let size = sizeOfFirst(bytes); size <= bytes.length; size = sizeOfFirst(bytes)) {
      onPacket(bytes.subarray(0, size));
      bytes = bytes.subarray(size);
    }
  };
}

function sizeOfFirst(bytes: Buffer): number {
  let length = 0;
  for (let at = 1; at < bytes.length; at++) {
    length += (bytes[at] & 0x7f) * 128 ** (at - 1);
    if (bytes[at] < 0x80) return at + 1 + length;
  }
  return Infinity;
}
