/** A broker that a scene controls, and a record of all that the program hears and the broker reads. It serves either library. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import mqttPacket from 'mqtt-packet';
import { createWebSocketStream, WebSocketServer } from 'ws';

const EVENTS = ['connect', 'reconnect', 'close', 'offline', 'disconnect', 'end', 'error', 'message', 'outgoingEmpty'];
const FLAGS = ['connected', 'reconnecting', 'disconnecting', 'disconnected'];
/** What a CONNECT of MQTT 5 always says here, and MQTT.js leaves unsaid. */
const SPELT_OUT = {
  sessionExpiryInterval: 0,
  receiveMaximum: 65_535,
  maximumPacketSize: 268_435_460,
  requestResponseInformation: true,
};
const PATIENCE_MS = 15_000;
/** Long enough for one more attempt than a scene has waited for. */
const QUIET_MS = 150;

/** One line for a value. Fields that are empty or false are left out, as is what either side chooses freely. */
export function show(value) {
  if (typeof value?.stack === 'string') {
    const { code, message, packet } = value;
    return `error(${[code, /^E[A-Z]/.test(code) ? '' : message, packet && show(packet)].filter(Boolean).join(' ')})`;
  }
  if (ArrayBuffer.isView(value)) return `<${Buffer.isBuffer(value) ? value : 'no Buffer'}>`;
  if (Array.isArray(value)) return `[${value.map(show).join(' ')}]`;
  if (typeof value !== 'object' || value === null) return String(value).replace(/^mqttjs_[\da-f]+$/, 'mqttjs_…');
  const isNoise = (name) =>
    ['cmd', 'length'].includes(name) || (name === 'qos' && value.cmd !== undefined && value.cmd !== 'publish');
  const fields = Object.entries(value)
    .filter(([name, each]) => ![undefined, null, false].includes(each) && !isNoise(name) && show(each) !== '{}')
    .map(([name, each]) => (name === 'messageId' ? 'id' : `${name}:${show(each)}`));
  return `${value.cmd ?? ''}{${fields.sort().join(' ')}}`;
}

export class Stage {
  /** Events with the client's flags, and callbacks with their arguments, in order. */
  heard = [];
  /** The packets that the broker has read, in order. */
  wire = [];
  /** What the client has logged as a warning or an error. */
  logs = [];
  /** By packet type, what to do in place of the usual answer. */
  answers = {};
  /** More fields for each CONNACK. */
  connack = {};
  #links = [];
  #clients = [];
  #servers = [];

  static async play(mqtt, scene) {
    const stage = new Stage(mqtt);
    stage.port = await stage.listen();
    try {
      await scene(stage);
      await sleep(QUIET_MS);
      return { heard: [...stage.heard], wire: [...stage.wire], logs: [...stage.logs] };
    } finally {
      stage.#strike();
    }
  }

  constructor(mqtt) {
    this.mqtt = mqtt;
  }

  get url() {
    return `mqtt://127.0.0.1:${this.port}`;
  }

  /** Opens a port of this broker. */
  async listen(server = createServer({ noDelay: true }), event = 'connection') {
    this.#servers.push(server.on(event, (socket) => this.#serve(socket)));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return server.address().port;
  }

  /** Opens a port for WebSockets, whose requests go on the record. */
  async listenForWebSockets() {
    const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', (socket, { url, headers }) => {
      this.wire.push(`GET ${url} ${show({ origin: headers.origin, token: headers.token })}`);
      this.#serve(createWebSocketStream(socket));
    });
    this.#servers.push(server);
    await once(server, 'listening');
    return server.address().port;
  }

  /** The first port refuses connections from now on. */
  goDown() {
    this.#servers[0].close();
  }

  options(options = {}) {
    const log = (_, message) => void this.logs.push(message);
    const logger = { debug() {}, info() {}, warn: log, error: log };
    return { reconnectPeriod: 50, ...options, holdfast: { logger, ...options.holdfast } };
  }

  open(options, url = this.url) {
    return this.watch(this.mqtt.connect(url, this.options(options)));
  }

  /** A client that is connected. The record starts after that. */
  async connected(options) {
    const client = this.open(options);
    await this.hears('connect');
    this.clear();
    return client;
  }

  watch(client, events = EVENTS) {
    this.#clients.push(client);
    for (const event of events) {
      client.on(event, (...values) => this.note(`${event} [${FLAGS.filter((flag) => client[flag])}]`, ...values));
    }
    return client;
  }

  clear() {
    this.heard.length = this.wire.length = 0;
  }

  note(words, ...values) {
    while (values.length > 0 && values.at(-1) === undefined) values.pop();
    this.heard.push([words, ...values.map(show)].join(' '));
  }

  /** A callback that goes on the record. MQTT.js marks the packet that it keeps for a resend, so `dup` is left out. */
  callback(name) {
    return (error, value, ...rest) =>
      this.note(`${name}:`, error, value?.dup ? { ...value, dup: false } : value, ...rest);
  }

  /** Makes a call, and waits for its callback. */
  async call(client, method, ...values) {
    await new Promise((resolve) =>
      client[method](...values, (...results) => resolve(this.callback(method)(...results))),
    );
  }

  hears(start, times = 1) {
    return this.#waitFor(this.heard, start, times);
  }

  reads(start, times = 1) {
    return this.#waitFor(this.wire, start, times);
  }

  /** Sends packets in one write on the latest link. */
  send(...packets) {
    const { socket, protocolVersion } = this.#links.at(-1);
    socket.write(Buffer.concat(packets.map((packet) => mqttPacket.generate(packet, { protocolVersion }))));
  }

  hangUp() {
    this.#links.at(-1).socket.end();
  }

  reset() {
    this.#links.at(-1).socket.resetAndDestroy();
  }

  /** The latest link stays open, and the broker never reads from it again. */
  silence() {
    this.#links.at(-1).socket.removeAllListeners('data');
  }

  /** Topics and filters that are called `denied` are refused, and `low` is granted QoS 0. */
  usualAnswer({ cmd, messageId, qos, topic, subscriptions, unsubscriptions }) {
    const denial = this.#links.at(-1).protocolVersion === 5 ? 0x87 : 0x80;
    const grant = (one) => ({ denied: denial, low: 0 })[one.topic] ?? one.qos;
    return {
      connect: { cmd: 'connack', returnCode: 0, reasonCode: 0, ...this.connack },
      publish: qos > 0 && {
        cmd: qos === 1 ? 'puback' : 'pubrec',
        messageId,
        reasonCode: topic === 'denied' ? denial : 0,
      },
      pubrec: { cmd: 'pubrel', messageId },
      pubrel: { cmd: 'pubcomp', messageId },
      subscribe: { cmd: 'suback', messageId, granted: subscriptions?.map(grant) },
      unsubscribe: {
        cmd: 'unsuback',
        messageId,
        granted: unsubscriptions?.map((one) => (one === 'denied' ? denial : 0)),
      },
      pingreq: { cmd: 'pingresp' },
    }[cmd];
  }

  #serve(socket) {
    const link = { socket };
    this.#links.push(link);
    const parser = mqttPacket.parser().on('packet', (packet) => {
      link.protocolVersion ??= packet.protocolVersion;
      this.wire.push(...onRecord(packet).map(show));
      if (this.answers[packet.cmd]) return this.answers[packet.cmd](packet);
      const answer = this.usualAnswer(packet);
      if (packet.cmd === 'disconnect') socket.end();
      else if (answer) socket.write(mqttPacket.generate(answer, link));
    });
    socket.on('error', () => {}).on('data', (bytes) => parser.parse(bytes));
  }

  async #waitFor(lines, start, times) {
    const deadline = performance.now() + PATIENCE_MS;
    while (lines.filter((line) => line.startsWith(start)).length < times) {
      if (performance.now() > deadline) throw new Error(`Waited in vain for ${times} × ${start}:\n${lines.join('\n')}`);
      await sleep(1);
    }
  }

  #strike() {
    for (const client of this.#clients.filter(({ stream }) => stream)) client.end(true);
    for (const { socket } of this.#links) socket.destroy();
    for (const server of this.#servers) server.close();
  }
}

/** How filters are spread over packets is left out, and so is what a packet spells out that holds anyway. */
function onRecord(packet) {
  if (packet.cmd === 'subscribe') return packet.subscriptions.map((one) => ({ ...packet, subscriptions: [one] }));
  if (packet.cmd === 'disconnect') return [{ ...packet, reasonCode: packet.reasonCode || undefined }];
  if (packet.cmd !== 'connect') return [packet];
  const properties = Object.entries(packet.properties ?? {}).filter(([name, value]) => SPELT_OUT[name] !== value);
  return [{ ...packet, properties: Object.fromEntries(properties) }];
}

export const V5 = { protocolVersion: 5 };
export const KEPT = { clientId: 'kept', clean: false };
export const ignore = () => {};

export function publish(topic, fields = {}) {
  return { cmd: 'publish', topic, payload: 'x', qos: fields.messageId ? 1 : 0, ...fields };
}

/** One scene for each version of MQTT. */
export function onBothVersions(name, scene) {
  return Object.fromEntries(
    [4, 5].map((protocolVersion) => [
      `${name}, on version ${protocolVersion}`,
      (stage) => scene(stage, { protocolVersion }),
    ]),
  );
}
