import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { afterEach, expect, jest } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';

const cleanups = [];
afterEach(async () => {
  jest.useRealTimers();
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

export function afterTest(cleanup) {
  cleanups.push(cleanup);
}

/** The broker's clock stands still until `jest.advanceTimersByTime`, while sockets go on working. */
export function stopTheClock() {
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });
}

export const portOf = (url) => Number(new URL(url).port);
export const texts = (packets) => packets.map(({ payload }) => payload.toString());
export const numbered = (count) => Array.from({ length: count }, (_, index) => String(index));

/** CONNECT fields for a session that outlives its connection. */
export function lasting(clientId, properties = {}) {
  return { clientId, cleanStart: false, properties: { sessionExpiryInterval: 3600, ...properties } };
}

export function will(topic, { properties = {}, ...fields } = {}) {
  return { topic, payload: Buffer.from('gone'), qos: 1, retain: false, properties, ...fields };
}

/** A broker that is closed after the test, with its log and raw clients at hand. */
export async function testBroker(options = {}) {
  const log = [];
  let onLine = () => {};
  const record = (level) => (fields, message) => {
    log.push({ level, message, ...fields });
    onLine();
  };
  const logger = Object.fromEntries(['debug', 'info', 'warn', 'error'].map((level) => [level, record(level)]));
  const broker = await startBroker({ logger, ...options });
  afterTest(async () => {
    await broker.close();
    expect(log.filter(({ level }) => level === 'error')).toEqual([]);
  });

  const lines = (words) => log.filter(({ message }) => message.includes(words));
  const open = (tls) => RawClient.open(broker.url, tls);
  return {
    ...broker,
    log,
    lines,
    open,
    /** How many messages the log says were dropped for this cause. */
    dropped: (words) => lines(words).reduce((sum, line) => sum + (line.dropped ?? 0), 0),
    async logged(words) {
      while (lines(words).length === 0) await new Promise((wake) => (onLine = wake));
      return lines(words)[0];
    },
    /** The CONNACK that a CONNECT with these fields gets. */
    answerTo: async (fields, tls) => (await open(tls)).connect(fields),
    async join(fields, tls) {
      const client = await open(tls);
      expect(await client.connect(fields)).toMatchObject({ reasonCode: 0 });
      return client;
    },
  };
}

let clients = 0;

/** Sends exactly the packets that it is told to, and acknowledges nothing by itself. */
export class RawClient {
  #packets = [];
  #read = 0;
  #isClosed = false;
  #wake = () => {};
  #lastId = 0;
  #reader = new BrokerReader(MAX_PACKET_BYTES);

  static async open(url, tls) {
    const target = { host: '127.0.0.1', port: portOf(url), noDelay: true };
    const socket = tls ? connectTls({ ...target, ...tls }) : connectTcp(target);
    afterTest(() => socket.destroy());
    await once(socket, tls ? 'secureConnect' : 'connect');
    return new RawClient(socket);
  }

  constructor(socket) {
    this.socket = socket;
    const reader = this.#reader;
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      reader.push(chunk);
      for (let packet = reader.next(); packet; packet = reader.next()) this.#packets.push(packet);
      this.#wake();
    });
    socket.on('close', () => {
      this.#isClosed = true;
      this.#wake();
    });
  }

  /** All in one write. */
  send(...packets) {
    this.sendAll(packets);
  }

  sendAll(packets) {
    const { version } = this.#reader;
    this.socket.write(Buffer.concat(packets.map((packet) => encodePacket({ properties: {}, ...packet }, version))));
  }

  /** The next packet, or undefined once the link has closed. */
  async next() {
    while (this.#read === this.#packets.length && !this.#isClosed) await new Promise((wake) => (this.#wake = wake));
    return this.#read < this.#packets.length ? this.#packets[this.#read++] : undefined;
  }

  async take(count) {
    const packets = [];
    while (packets.length < count) packets.push(await this.next());
    return packets;
  }

  /** Every packet that comes before the answer to a ping: all that the broker has to send for now. */
  async drain() {
    this.send({ type: 'pingreq' });
    const packets = [];
    for (let packet = await this.next(); packet?.type !== 'pingresp'; packet = await this.next()) {
      if (!packet) throw new Error(`the link closed after ${JSON.stringify(packets.at(-1))}`);
      packets.push(packet);
    }
    return packets;
  }

  /** Every packet that comes before the link closes. */
  async rest() {
    const packets = [];
    for (let packet = await this.next(); packet; packet = await this.next()) packets.push(packet);
    return packets;
  }

  async connect({ version = 5, ...fields } = {}) {
    this.#reader.version = version;
    this.send(connectPacket(fields));
    return (this.connack = await this.next());
  }

  async subscribe(filter, { identifier, ...options } = {}) {
    const filters = [filter].flat().map((one) => filterRequest(one, options));
    const properties = identifier ? { subscriptionIdentifiers: [identifier] } : {};
    this.send({ type: 'subscribe', packetId: ++this.#lastId, filters, properties });
    const suback = await this.next();
    expect(suback).toMatchObject({ type: 'suback', packetId: this.#lastId });
    return suback.reasonCodes;
  }

  message(topic, payload, { qos = 1, ...fields } = {}) {
    const packetId = qos === 0 ? 0 : (this.#lastId = (this.#lastId % 65_535) + 1);
    const bytes = typeof payload === 'string' ? Buffer.from(payload) : payload;
    return { type: 'publish', topic, payload: bytes, qos, retain: false, dup: false, packetId, ...fields };
  }

  /** Publishes each payload, and returns the broker's answers once it has handled them all. */
  publish(topic, payloads, options) {
    this.sendAll([payloads].flat().map((payload) => this.message(topic, payload, options)));
    return this.drain();
  }

  ack(type, { packetId }, reasonCode = 0) {
    this.send({ type, packetId, reasonCode });
  }

  disconnect(reasonCode = 0, properties = {}) {
    this.send({ type: 'disconnect', reasonCode, properties });
    return this.rest();
  }

  /** Hangs up with no DISCONNECT, and resolves once the broker has noticed. */
  vanish() {
    this.socket.end();
    return this.rest();
  }
}

export function connectPacket({ password, ...fields } = {}) {
  const defaults = { type: 'connect', clientId: `raw-${++clients}`, cleanStart: true, keepAlive: 0, properties: {} };
  return { ...defaults, ...fields, password: password === undefined ? undefined : Buffer.from(password) };
}

export function filterRequest(filter, options) {
  return { filter, qos: 2, noLocal: false, retainAsPublished: false, retainHandling: 0, ...options };
}

/** A broker, a client that has subscribed, and another to publish with. */
export async function subscribed(filter, { reader: fields, subscription, ...options } = {}) {
  const broker = await testBroker(options);
  const [reader, writer] = [await broker.join(fields), await broker.join()];
  await reader.subscribe(filter, subscription);
  return { broker, reader, writer };
}
