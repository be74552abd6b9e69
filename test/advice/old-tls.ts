/** A TLS 1.2 server from before RFC 5746, which OpenSSL cannot be made to play. It has ECDHE-ECDSA-AES128-GCM-SHA256. */
import {
  createCipheriv,
  createDecipheriv,
  createECDH,
  createHash,
  createHmac,
  randomBytes,
  sign,
  X509Certificate,
} from 'node:crypto';
import { Duplex } from 'node:stream';
import { certificates } from '../support/certificates.js';

const [CHANGE_CIPHER, ALERT, HANDSHAKE, DATA] = [20, 21, 22, 23];
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const number = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
const sized = (bytes, body) => join(number(body.length, bytes), body);

/** RFC 5246, section 5. It gives 64 bytes at most. */
function expand(secret, label, seed, length) {
  const mac = (...parts) =>
    createHmac('sha256', secret)
      .update(join(...parts))
      .digest();
  const first = mac(label, seed);
  return join(mac(first, label, seed), mac(mac(first), label, seed)).subarray(0, length);
}

export function withoutSafeRenegotiation(inner) {
  return (socket) => {
    const { cert, key } = certificates().server;
    const [ours, exchange, transcript] = [randomBytes(32), createECDH('prime256v1'), createHash('sha256')];
    let theirs, master, keys;
    let [unread, sent, read] = [Buffer.alloc(0), 0, 0];

    const write = (type, body) => socket.write(join([type, 3, 3], sized(2, body)));
    const message = (type, body) => {
      const bytes = join([type], sized(3, body));
      transcript.update(bytes);
      return bytes;
    };
    const seal = (type, body) => {
      const count = number(sent++, 8);
      const cipher = createCipheriv('aes-128-gcm', keys.subarray(16, 32), join(keys.subarray(36, 40), count));
      cipher.setAAD(join(count, [type, 3, 3], number(body.length, 2)));
      write(type, join(count, cipher.update(body), cipher.final(), cipher.getAuthTag()));
    };
    const open = (type, body) => {
      const cipher = createDecipheriv(
        'aes-128-gcm',
        keys.subarray(0, 16),
        join(keys.subarray(32, 36), body.subarray(0, 8)),
      );
      cipher.setAAD(join(number(read++, 8), [type, 3, 3], number(body.length - 24, 2))).setAuthTag(body.subarray(-16));
      return join(cipher.update(body.subarray(8, -16)), cipher.final());
    };
    const plain = new Duplex({ read() {}, write: (chunk, _encoding, done) => done(void seal(DATA, chunk)) });

    function hello(body) {
      transcript.update(body);
      theirs = body.subarray(6, 38);
      const curve = join([3, 0, 23], sized(1, exchange.generateKeys()));
      write(HANDSHAKE, message(2, join([3, 3], ours, [0, 0xc0, 0x2b, 0])));
      write(HANDSHAKE, message(11, sized(3, sized(3, new X509Certificate(cert).raw))));
      write(HANDSHAKE, message(12, join(curve, [4, 3], sized(2, sign('sha256', join(theirs, ours, curve), key)))));
      write(HANDSHAKE, message(14, Buffer.alloc(0)));
    }
    function keyExchange(body) {
      transcript.update(body);
      master = expand(exchange.computeSecret(body.subarray(5)), 'master secret', join(theirs, ours), 48);
      keys = expand(master, 'key expansion', join(ours, theirs), 40);
    }
    function finished(body) {
      transcript.update(open(HANDSHAKE, body));
      write(CHANGE_CIPHER, Buffer.of(1));
      seal(HANDSHAKE, message(20, expand(master, 'server finished', transcript.copy().digest(), 12)));
      inner(plain);
    }

    const steps = [hello, keyExchange, finished];
    socket.on('data', (chunk) => {
      unread = join(unread, chunk);
      while (unread.length >= 5 && unread.length >= 5 + unread.readUInt16BE(3)) {
        const [type, body] = [unread[0], unread.subarray(5, 5 + unread.readUInt16BE(3))];
        unread = unread.subarray(5 + body.length);
        if (type === HANDSHAKE) steps.shift()(body);
        else if (type === DATA) plain.push(open(DATA, body));
        else if (type === ALERT) socket.end();
      }
    });
  };
}
