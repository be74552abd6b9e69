import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
// Not the globals: a test that fakes those must still be able to close the broker.
import { clearTimeout, setTimeout } from 'node:timers';
import { messageOf, MqttError } from '../base/error.js';
import { quoted } from '../base/text.js';
import { HANDSHAKE_TIMEOUT_MS, LINGER_MS, MAX_CONNECTIONS } from './bounds.js';
import { socketLink, type Link } from './link.js';
import type { Log } from './log.js';
import type { Settings } from './options.js';
import { loadTls, type Certificate, type Secure } from './tls.js';
import { loadWebSocket } from './websocket.js';

/** A client whose transport is ready for MQTT. */
export interface Arrival {
  link: Link;
  /** Its address and port. */
  peer: string;
  certificate: Certificate | undefined;
}

type Upgrade = (socket: Socket, ready: (link: Link) => void) => void;

const PORT_ADVICE: Record<string, string | undefined> = {
  EADDRINUSE: 'is in use: stop what listens there',
  EACCES: 'is not open to this user: choose one above 1023',
};

/** The two ports and every socket on them. Both accept plain TCP; TLS and WebSocket are layered on afterwards. */
export class Listeners {
  readonly #servers: Server[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #handshaking = new Set<Socket>();
  /** While frozen, the sockets that have yet to be greeted. */
  #held: Map<Socket, Upgrade> | undefined;
  #secure: Secure | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
    private readonly onArrival: (arrival: Arrival) => void,
  ) {}

  async open(): Promise<{ url: string; wsUrl: string }> {
    const { tls, limits } = this.settings;
    this.#secure = tls && (await loadTls(tls, this.log));
    const webSocket = await loadWebSocket(limits.maxPacketBytes);
    const s = tls ? 's' : '';
    try {
      return {
        url: `mqtt${s}://${await this.#listen('port', (socket, ready) => ready(socketLink(socket)))}`,
        wsUrl: `ws${s}://${await this.#listen('wsPort', webSocket)}`,
      };
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  freeze(): void {
    this.#held ??= new Map();
  }

  thaw(): void {
    const held = this.#held;
    this.#held = undefined;
    held?.forEach((upgrade, socket) => this.#greet(socket, upgrade));
  }

  destroySockets(): void {
    for (const socket of this.#sockets) socket.destroy();
    this.#held?.clear();
  }

  /** Links that are saying goodbye get a moment to finish. */
  async close(): Promise<void> {
    for (const socket of this.#handshaking) socket.destroy();
    this.#held?.clear();
    const linger = setTimeout(() => this.destroySockets(), LINGER_MS);
    await Promise.all(this.#servers.map((server) => new Promise((closed) => server.close(closed))));
    clearTimeout(linger);
  }

  async #listen(option: 'port' | 'wsPort', upgrade: Upgrade): Promise<string> {
    const { host, [option]: port } = this.settings;
    // Half-open, so that Node does not answer a client's FIN while the broker is frozen.
    const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => this.#accept(socket, upgrade));
    server.maxConnections = MAX_CONNECTIONS;
    try {
      await once(server.listen(port, host), 'listening');
    } catch (cause) {
      const advice = PORT_ADVICE[(cause as NodeJS.ErrnoException).code ?? ''];
      const message = advice
        ? `${option} ${port} on ${host} ${advice}, or leave ${option} out to get a free one`
        : `cannot listen on host ${quoted(host)} (${messageOf(cause)}): give an address of this machine`;
      throw new MqttError('invalid-argument', message, { cause });
    }
    this.#servers.push(server);
    server.on('error', (error) => this.log.write('error', {}, `could not accept a connection: ${error.message}`));
    server.on('drop', () => this.log.write('warn', {}, `turned a connection away: ${MAX_CONNECTIONS} are open`));
    return `${urlHost(host)}:${(server.address() as AddressInfo).port}`;
  }

  #accept(socket: Socket, upgrade: Upgrade): void {
    this.#sockets.add(socket);
    this.#handshaking.add(socket);
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      this.#sockets.delete(socket);
      this.#handshaking.delete(socket);
      this.#held?.delete(socket);
    });
    if (this.#held) this.#held.set(socket, upgrade);
    else this.#greet(socket, upgrade);
  }

  #greet(socket: Socket, upgrade: Upgrade): void {
    if (socket.readableEnded) {
      socket.destroy();
      return;
    }
    const peer = `${socket.remoteAddress ?? 'unknown'}:${socket.remotePort ?? 0}`;
    const deadline = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS);
    socket.on('close', () => clearTimeout(deadline));
    const carryOn = (stream: Socket, certificate?: Certificate): void =>
      upgrade(stream, (link) => {
        clearTimeout(deadline);
        this.#handshaking.delete(socket);
        this.onArrival({ link, peer, certificate });
      });
    if (this.#secure) this.#secure(socket, carryOn);
    else carryOn(socket);
  }
}

/** An address that stands for every interface cannot be connected to everywhere, so its loopback is named instead. */
function urlHost(host: string): string {
  if (host === '0.0.0.0') return '127.0.0.1';
  if (host === '::') return '[::1]';
  return host.includes(':') ? `[${host}]` : host;
}
