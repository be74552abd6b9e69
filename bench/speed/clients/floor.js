/** The least that any client must do: a bare socket, one promise for each message, and no checks. Small packets only. */
import net from 'node:net';
import mqttPacket from 'mqtt-packet';

const encode = (packet) => mqttPacket.generate(packet, { protocolVersion: 5 });

export function open({ url }) {
  const { hostname, port } = new URL(url);
  const socket = net.connect({ host: hostname, port: Number(port), noDelay: true });
  const resolvers = new Array(65_536);
  let answered;
  let lastId = 0;
  let out = Buffer.allocUnsafe(1 << 17);
  let outEnd = 0;
  let unwritten = [];
  let rest;
  let inbox = [];
  let inboxAt = 0;
  let wakeReader;

  function flush() {
    const resolves = unwritten;
    const hasRoom = socket.write(out.subarray(0, outEnd));
    out = out.length - outEnd < 1 << 16 ? Buffer.allocUnsafe(1 << 19) : out.subarray(outEnd);
    outEnd = 0;
    unwritten = [];
    const resolveAll = () => resolves.forEach((resolve) => resolve());
    if (hasRoom) resolveAll();
    else socket.once('drain', resolveAll);
  }

  function ack(header, id) {
    if (outEnd === 0) process.nextTick(flush);
    outEnd = out.writeUInt32BE(header * 0x1000000 + 0x20000 + id, outEnd);
  }

  socket.on('data', (chunk) => {
    const bytes = rest ? Buffer.concat([rest, chunk]) : chunk;
    let at = 0;
    for (; at + 1 < bytes.length && at + 2 + bytes[at + 1] <= bytes.length; at += 2 + bytes[at + 1]) {
      const header = bytes[at];
      const first = (bytes[at + 2] << 8) | bytes[at + 3];
      if (header === 0x40 || header === 0x70) resolvers[first]();
      else if (header === 0x50) ack(0x62, first);
      else if (header >> 4 !== 3) answered();
      else {
        const topicEnd = at + 4 + first;
        const id = header & 6 ? bytes.readUInt16BE(topicEnd) : 0;
        const payload = bytes.subarray(topicEnd + (id ? 3 : 1), at + 2 + bytes[at + 1]);
        inbox.push({ topic: bytes.toString('utf8', at + 4, topicEnd), payload, id });
      }
    }
    rest = at < bytes.length ? bytes.subarray(at) : undefined;
    if (inbox.length > 0) wakeReader();
  });

  function next() {
    if (inboxAt < inbox.length) return Promise.resolve({ done: false, value: inbox[inboxAt++] });
    inbox = [];
    inboxAt = 0;
    return new Promise((resolve) => (wakeReader = resolve)).then(next);
  }

  function ask(packet) {
    socket.write(encode(packet));
    return new Promise((resolve) => (answered = resolve));
  }

  return {
    ready: () => ask({ cmd: 'connect', protocolVersion: 5, clientId: 'floor' }),
    publisher: (qos) => (topic, payload) =>
      new Promise((resolve) => {
        if (outEnd === 0) process.nextTick(flush);
        out[outEnd++] = 0x30 | (qos << 1);
        out[outEnd++] = 2 + topic.length + (qos ? 3 : 1) + payload.length;
        outEnd = out.writeUInt16BE(topic.length, outEnd);
        outEnd += out.latin1Write(topic, outEnd);
        if (qos) outEnd = out.writeUInt16BE((lastId = (lastId % 65_535) + 1), outEnd);
        out[outEnd++] = 0;
        out.set(payload, outEnd);
        outEnd += payload.length;
        if (qos) resolvers[lastId] = resolve;
        else unwritten.push(resolve);
      }),
    async consume(topic, qos, onMessage) {
      void (async () => {
        for await (const message of { [Symbol.asyncIterator]: () => ({ next }) }) {
          onMessage(message.payload);
          if (message.id) ack(0x40, message.id);
        }
      })();
      await ask({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos }] });
    },
  };
}
