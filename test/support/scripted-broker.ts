/** A broker that does only what a test tells it to, over in-memory links and on virtual time. */
import { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, beforeEach, jest } from '@jest/globals';
import { MqttClient } from '../../src/index.js';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';

const EVENTS = [
  'connected',
  'disconnected',
  'connectFailed',
  'reconnecting',
  'sessionLost',
  'subscriptionLost',
  'dropped',
];
const clients = [];

/** Lets all run that needs no time to pass. */
export async function settle() {
  for (let turn = 0; turn < 5; turn++) await nextTurn();
}

/** Moves virtual time on, and lets the client react after each timer. */
export async function advance(ms) {
  let arrived = false;
  await settle();
  setTimeout(() => (arrived = true), ms);
  while (!arrived) {
    jest.advanceTimersToNextTimer();
    await settle();
  }
}

/** Call once at the top of a test file. The clients of each test are closed after it. */
export function useVirtualTime() {
  beforeEach(
    () => void jest.useFakeTimers({ doNotFake: ['nextTick', 'queueMicrotask', 'setImmediate', 'clearImmediate'] }),
  );
  afterEach(async () => {
    const closing = clients.splice(0).map((client) => client.close({ timeoutMs: 0 }));
    await advance(1000);
    await Promise.all(closing);
    jest.useRealTimers();
  });
}

/** Follows a promise, so that a test can also say that it has not settled. */
export function track(promise) {
  const outcome = { state: 'pending', value: undefined, error: undefined };
  promise.then(
    (value) => Object.assign(outcome, { state: 'resolved', value }),
    (error) => Object.assign(outcome, { state: 'rejected', error }),
  );
  return outcome;
}

/** The broker's end of one link. */
export class ScriptedLink {
  /** Every packet from the client. A PUBLISH also has its payload as `text`. */
  packets = [];
  answersPings = true;
  /** Whether it closes its side when the client has. */
  closesInTurn = true;
  /** Called with each packet, for a broker that answers by itself. */
  onPacket = undefined;
  clientEnded = false;
  #taken = 0;
  #reader = new BrokerReader(MAX_PACKET_BYTES);
  #stalled = undefined;

  constructor(host, port) {
    Object.assign(this, { host, port, openedAt: performance.now() });
    this.socket = new Duplex({
      read() {},
      write: (chunk, _encoding, done) => {
        if (this.#stalled) this.#stalled.push(() => this.#read(chunk, done));
        else this.#read(chunk, done);
      },
      final: (done) => {
        this.clientEnded = true;
        if (this.closesInTurn) this.socket.push(null);
        done();
      },
    });
  }

  /** That of its CONNECT. */
  get version() {
    return this.#reader.version;
  }

  get closed() {
    return this.socket.destroyed;
  }

  /** The packets since the last call, only of these types if any are named. */
  take(...types) {
    const fresh = this.packets.slice(this.#taken);
    this.#taken = this.packets.length;
    return types.length > 0 ? fresh.filter(({ type }) => types.includes(type)) : fresh;
  }

  /** Sends packets or raw bytes in one chunk. Fields that are left out get their usual values. */
  write(...packets) {
    if (this.closed || (this.clientEnded && this.closesInTurn)) return;
    this.socket.push(
      Buffer.concat(
        packets.map((packet) => (ArrayBuffer.isView(packet) ? packet : encode(packet, this.#reader.version))),
      ),
    );
  }

  /** Like `write`, and lets the client react. */
  async send(...packets) {
    this.write(...packets);
    await settle();
  }

  /** Accepts the CONNECT, which is taken and returned. */
  async accept({ sessionPresent = false, ...properties } = {}) {
    await settle();
    const [connect] = this.take('connect');
    await this.send({ type: 'connack', sessionPresent, properties });
    return connect;
  }

  /** Gives each of these packets its usual answer. */
  acknowledge(...packets) {
    return this.send(...packets.flatMap((packet) => usualAnswer(packet) ?? []));
  }

  /** From now on, every packet gets its usual answer at once. */
  acknowledgeAll() {
    this.onPacket = (packet) => {
      const answer = usualAnswer(packet);
      if (answer) this.write(answer);
    };
  }

  /** Stops reading, as a peer with a full buffer does. */
  stall() {
    this.#stalled ??= [];
  }

  /** Reads one more write of the client's, and stays stalled. */
  async trickle() {
    this.#stalled.shift()?.();
    await settle();
  }

  async unstall() {
    const writes = this.#stalled;
    this.#stalled = undefined;
    for (const write of writes) write();
    await settle();
  }

  /** Resets the link. */
  async cut() {
    this.socket.destroy(Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }));
    await settle();
  }

  /** Closes it in good order, with no DISCONNECT. */
  async hangUp() {
    this.socket.push(null);
    await settle();
  }

  #read(chunk, done) {
    this.#reader.push(Buffer.from(chunk));
    for (let packet = this.#reader.next(); packet; packet = this.#reader.next()) {
      if (packet.type === 'publish') packet.text = packet.payload.toString();
      this.packets.push(packet);
      if (packet.type === 'pingreq' && this.answersPings) this.write({ type: 'pingresp' });
      this.onPacket?.(packet, this);
    }
    done();
  }
}

function encode(packet, version) {
  const usual = {
    reasonCode: 0,
    properties: {},
    sessionPresent: false,
    qos: 0,
    packetId: 0,
    retain: false,
    dup: false,
  };
  return encodePacket({ ...usual, ...packet, payload: Buffer.from(packet.payload ?? '') }, version);
}

export function usualAnswer({ type, qos, packetId, filters }) {
  if (type === 'publish' && qos > 0) return { type: qos === 1 ? 'puback' : 'pubrec', packetId };
  if (type === 'pubrec') return { type: 'pubrel', packetId };
  if (type === 'pubrel') return { type: 'pubcomp', packetId };
  if (type === 'subscribe') return { type: 'suback', packetId, reasonCodes: filters.map((filter) => filter.qos) };
  if (type === 'unsubscribe') return { type: 'unsuback', packetId, reasonCodes: filters.map(() => 0) };
  return undefined;
}

/** Stands in for every broker of a client. It also records what the client announces and logs. */
export class ScriptedBroker {
  links = [];
  /** Every attempt, the refused ones too. */
  dials = [];
  /** Hosts on which nothing listens. */
  down = new Set();
  /** Called with each new link. */
  onLink = undefined;
  events = [];
  logs = [];

  dial = ({ host, port }) => {
    this.dials.push({ host, port, at: performance.now() });
    if (this.down.has(host)) throw Object.assign(new Error(`connect ECONNREFUSED ${host}`), { code: 'ECONNREFUSED' });
    const link = new ScriptedLink(host, port);
    this.links.push(link);
    this.onLink?.(link);
    return link.socket;
  };

  logger = Object.fromEntries(
    ['debug', 'info', 'warn', 'error'].map((level) => [
      level,
      (fields, message) => this.logs.push({ level, fields, message }),
    ]),
  );

  /** The latest link. */
  get link() {
    return this.links.at(-1);
  }

  get warnings() {
    return this.logs.filter(({ level }) => level === 'warn').map(({ message }) => message);
  }

  /** The values of each event of this name so far. */
  heard(name) {
    return this.events.filter((event) => event.name === name).map(({ value }) => value);
  }

  options(options = {}) {
    return { brokers: 'mqtt://a', clientId: 'tester', dial: this.dial, logger: this.logger, ...options };
  }

  /** A client that has started to connect. */
  client(options) {
    const client = new MqttClient(this.options(options));
    for (const name of EVENTS) client.on(name, (value) => this.events.push({ name, value }));
    clients.push(client);
    return client;
  }

  /** Waits, in virtual time, for a link that has had no CONNACK yet, and accepts it. */
  async accept(connack) {
    await settle();
    for (let timers = 0; !this.link || this.link.closed || this.link.accepted; timers++) {
      if (timers === 1000) throw new Error('the client did not connect again');
      jest.advanceTimersToNextTimer();
      await settle();
    }
    const { link } = this;
    link.accepted = true;
    link.connect = await link.accept(connack);
    return link;
  }

  /** Cuts the latest link and accepts the next, by default with the session present. */
  async reconnect(connack) {
    await this.link.cut();
    return this.accept({ sessionPresent: true, ...connack });
  }
}

/** A connected client. `connack` holds `sessionPresent` and the CONNACK's properties. */
export async function connected(options, connack) {
  const broker = new ScriptedBroker();
  const client = broker.client(options);
  return { broker, client, link: await broker.accept(connack) };
}

/** Subscribes, and grants it. `identifiers` are the properties with which the broker would send its messages. */
export async function subscribed(client, link, filter, options) {
  const subscribing = client.subscribe(filter, options);
  await settle();
  const packets = link.take('subscribe');
  await link.acknowledge(...packets);
  const subscriptionIdentifiers = packets[0].properties.subscriptionIdentifiers;
  return { subscription: await subscribing, identifiers: { subscriptionIdentifiers }, packets };
}
