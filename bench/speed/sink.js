/**
 * Stands in for a broker that is never the bottleneck. It acknowledges what comes, in one write for each read.
 * A PUBLISH to `flood` makes it send to the client's subscriptions without end: at QoS 1, within a window of 256.
 */
import net from 'node:net';
import tls from 'node:tls';
import mqttPacket from 'mqtt-packet';
import { createWebSocketStream, WebSocketServer } from 'ws';

const WINDOW = 256;

function serve(socket) {
  const subscriptions = [];
  const version = { protocolVersion: 5 };
  const control = mqttPacket.parser({ ...version }).on('packet', (packet) => answer(packet));
  let pending = [];
  let needed = 0;
  let flood;

  function answer(packet) {
    const send = (reply) => socket.write(mqttPacket.generate(reply, version));
    if (packet.cmd === 'connect') {
      version.protocolVersion = packet.protocolVersion;
      send({ cmd: 'connack', reasonCode: 0, returnCode: 0 });
    }
    if (packet.cmd === 'pingreq') send({ cmd: 'pingresp' });
    if (packet.cmd === 'publish') flood = startFlood(socket, version, subscriptions, JSON.parse(packet.payload));
    if (packet.cmd === 'unsubscribe') {
      send({ cmd: 'unsuback', messageId: packet.messageId, granted: packet.unsubscriptions.map(() => 0) });
    }
    if (packet.cmd === 'subscribe') {
      const identifier = packet.properties?.subscriptionIdentifier;
      for (const { topic } of packet.subscriptions) subscriptions.push({ filter: topic, identifier });
      send({ cmd: 'suback', messageId: packet.messageId, granted: packet.subscriptions.map(({ qos }) => qos) });
    }
  }

  socket.on('error', () => socket.destroy());
  socket.on('data', (chunk) => {
    pending.push(chunk);
    if ((needed -= chunk.length) > 0) return;
    const bytes = pending.length === 1 ? chunk : Buffer.concat(pending);
    const acks = Buffer.allocUnsafe(Math.min(bytes.length, 1 << 18));
    let acksEnd = 0;
    let freed = 0;
    let start = 0;
    for (needed = 0; start < bytes.length;) {
      let body = start + 1;
      let length = 0;
      for (let shift = 0, more = true; more; shift += 7) {
        length |= (bytes[body] & 0x7f) << shift;
        more = bytes[body++] >= 0x80;
      }
      const end = body + length;
      if (end > bytes.length) {
        needed = body > bytes.length ? 0 : end - bytes.length;
        break;
      }
      const header = bytes[start];
      if (header === 0x40) {
        freed++;
      } else if (header === 0x62 || (header >> 4 === 3 && header & 6)) {
        const id = header === 0x62 ? body : body + 2 + bytes.readUInt16BE(body);
        acks[acksEnd++] = header === 0x62 ? 0x70 : header & 2 ? 0x40 : 0x50;
        acks[acksEnd++] = 2;
        acks[acksEnd++] = bytes[id];
        acks[acksEnd++] = bytes[id + 1];
      } else if (header !== 0x30 || (bytes[body + 1] === 5 && bytes.latin1Slice(body + 2, body + 7) === 'flood')) {
        control.parse(bytes.subarray(start, end));
      }
      start = end;
    }
    pending = start < bytes.length ? [bytes.subarray(start)] : [];
    if (acksEnd > 0) socket.write(acks.subarray(0, acksEnd));
    if (freed > 0) flood.send(freed);
  });
}

/** The packets are made once, so that sending costs next to nothing. */
function startFlood(socket, version, all, { qos, bytes, topics, userProperties, retain, firstOnly }) {
  const subscriptions = firstOnly ? all.slice(0, 1) : all;
  const count = Math.max(topics, subscriptions.length, Math.min(20_000, Math.ceil((16 << 20) / bytes)));
  const payload = Buffer.alloc(bytes, 'x');
  const packets = Array.from({ length: count }, (_, index) => {
    const { filter, identifier } = subscriptions[index % subscriptions.length];
    const topic = filter.replace('#', `line-${index % topics}/temperature`);
    const properties = { subscriptionIdentifier: identifier, userProperties };
    return mqttPacket.generate(
      { cmd: 'publish', topic, payload, qos, retain, messageId: index + 1, properties },
      version,
    );
  });
  const offsets = [0];
  for (const packet of packets) offsets.push(offsets.at(-1) + packet.length);
  const ring = Buffer.concat(packets);
  let next = 0;

  function send(messages) {
    const end = Math.min(next + messages, count);
    const rest = messages - (end - next);
    const hasRoom = socket.write(ring.subarray(offsets[next], offsets[end]));
    next = end % count;
    return rest > 0 ? send(rest) : hasRoom;
  }
  function pour() {
    while (!socket.destroyed && send(Math.ceil(65_536 / packets[0].length)));
  }

  if (qos > 0) send(Math.min(WINDOW, count));
  else (socket.on('drain', pour), pour());
  return { send };
}

const listen = (server) =>
  new Promise((resolve) => server.listen(0, '127.0.0.1', () => resolve(server.address().port)));

process.once('message', async ({ cert, key }) => {
  const web = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  web.on('connection', (socket) => serve(createWebSocketStream(socket)));
  await new Promise((resolve) => web.once('listening', resolve));
  process.send({
    tcp: `mqtt://127.0.0.1:${await listen(net.createServer({ noDelay: true }, serve))}`,
    tls: `mqtts://127.0.0.1:${await listen(tls.createServer({ cert, key, noDelay: true }, serve))}`,
    ws: `ws://127.0.0.1:${web.address().port}`,
    silent: `mqtt://127.0.0.1:${await listen(net.createServer((socket) => socket.on('error', () => {}).resume()))}`,
  });
});
process.on('disconnect', () => process.exit());
