/** One port on loopback, whose far side a scene can exchange, and the brokers that scenes put there. */
import { createServer as createHttpServer } from 'node:http';
import net from 'node:net';
import tls from 'node:tls';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';
import { certificates } from '../support/certificates.js';
import { usualAnswer } from '../support/scripted-broker.js';
import { listen } from '../transport/links.js';

export const CLOSE = 'close';
export const SILENCE = 'silence';

export async function openStage(far) {
  const stage = { far, port: 0 };
  stage.port = (await listen(net.createServer((socket) => stage.far(socket)))).port;
  return stage;
}

/**
 * A broker that takes everything and sends each message back, but for what `rules` answer by packet type: with a reason
 * code, packets, bytes, `CLOSE` or `SILENCE`.
 */
export function broker(rules = {}) {
  return (stream) => {
    const reader = new BrokerReader(MAX_PACKET_BYTES);
    const usual = {
      reasonCode: 0,
      properties: {},
      sessionPresent: false,
      qos: 0,
      packetId: 0,
      retain: false,
      dup: false,
    };
    const send = (packet) =>
      stream.write(ArrayBuffer.isView(packet) ? packet : encodePacket({ ...usual, ...packet }, reader.version));
    let isSubscribed = false;
    const usually = (packet) => {
      isSubscribed ||= packet.type === 'subscribe';
      if (packet.type === 'pingreq') return { type: 'pingresp' };
      if (packet.type === 'connect') {
        return { type: 'connack', properties: { authenticationMethod: packet.properties.authenticationMethod } };
      }
      const echo = packet.type === 'publish' && isSubscribed ? [{ ...packet, qos: 0 }] : [];
      return [usualAnswer(packet) ?? [], echo].flat();
    };
    stream.on('error', () => {});
    stream.on('data', (chunk) => {
      reader.push(Buffer.from(chunk));
      for (let packet = reader.next(); packet; packet = reader.next()) {
        const answer = rules[packet.type]?.(packet, reader.version) || usually(packet);
        if (answer === CLOSE) return void stream.destroy();
        if (typeof answer === 'number') send({ type: 'connack', reasonCode: answer });
        else if (answer !== SILENCE) [answer].flat().forEach(send);
      }
    });
  };
}

export const onConnect = (connect) => broker({ connect });

export function overTls(options = {}, inner = broker()) {
  const server = tls.createServer({ ...certificates().server, ...options }, inner);
  return (socket) => server.emit('connection', socket);
}

/** `refusal` gives the HTTP status with which an upgrade is refused, if it is. */
export function overWebSocket(refusal = () => undefined, options = {}) {
  const server = createHttpServer();
  const verifyClient = ({ req }, done) => done(!refusal(req), refusal(req));
  new WebSocketServer({ server, verifyClient, ...options }).on('connection', (socket) =>
    broker()(createWebSocketStream(socket)),
  );
  return (socket) => server.emit('connection', socket);
}

/** Answers the first bytes with these, and closes. */
export const answering = (bytes) => (socket) => socket.once('data', () => socket.end(bytes));

/** A fatal TLS alert, by its number in RFC 8446. */
export const alerting = (description) => answering(Buffer.of(0x15, 3, 3, 0, 2, 2, description));
