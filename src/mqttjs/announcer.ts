import type * as holdfast from '../core.js';
import { failureOf, refusalOf, timeoutOf } from './errors.js';
import { isMqtt5 } from './options.js';
import { connackPacket, disconnectPacket } from './packets.js';
import type { Facade, Program } from './program.js';

/** Tells of attempts and connections by MQTT.js's events and flags, in its order, and knows whether it would try again. */
export class Announcer {
  serverProperties: ReturnType<typeof connackPacket>['properties'];
  /** Whether the program knows of an attempt or a connection, and has not heard of its `'close'`. */
  #isOpen = false;
  #isRefused = false;
  readonly #client: Facade;

  constructor(private readonly program: Program) {
    this.#client = program.client;
  }

  /** Whether the client tries again without being asked. */
  get goesOn(): boolean {
    return !this.#isRefused && Number(this.#client.options.reconnectPeriod) > 0;
  }

  /** The program has asked for an attempt. */
  asked(): void {
    this.#isRefused = false;
    this.#isOpen = true;
  }

  /** The client starts an attempt by itself. Attempts that run side by side count as one. */
  attempting(): void {
    if (this.#isOpen || this.#client.disconnecting) return;
    this.#isOpen = true;
    this.program.emit('reconnect');
  }

  connected(info: holdfast.ConnectionInfo, clientId: string): void {
    const client = this.#client;
    this.attempting();
    this.#isRefused = false;
    if (client.disconnecting) return;
    const packet = connackPacket(info, clientId, client.options);
    this.serverProperties = packet.properties;
    client.connected = true;
    client.reconnecting = false;
    this.program.emit('connect', packet);
  }

  /** `isFinal`: whether a refusal means that the credentials which the program has now are no good. */
  failed(cause: holdfast.MqttError, isFinal: boolean): void {
    const { options } = this.#client;
    const refusal = refusalOf(cause, isMqtt5(options));
    if (refusal && isFinal && !options.reconnectOnConnackError) this.#isRefused = true;
    this.#ended(refusal ?? failureOf(cause), timeoutOf(cause));
  }

  lost(cause: holdfast.MqttError | undefined): void {
    const packet = cause && disconnectPacket(cause);
    if (packet) this.program.emit('disconnect', packet);
    this.#ended(cause && failureOf(cause), cause && timeoutOf(cause));
  }

  /** The client has left by the program's wish. */
  left(): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.#close();
  }

  /** MQTT.js has its own timeouts between `'offline'` and `'close'`, and any other error before both. */
  #ended(error: Error | undefined, timeout: Error | undefined): void {
    const { program } = this;
    const client = this.#client;
    if (client.disconnecting && !this.#isOpen) return;
    this.#isOpen = false;
    if (!timeout) {
      if (error) program.emit('error', error);
      client.connected = false;
    }
    if (this.goesOn && !client.disconnecting && !client.reconnecting) {
      program.emit('offline');
      client.reconnecting = true;
    }
    if (!this.goesOn) client.reconnecting = false;
    if (timeout) program.emit('error', timeout);
    this.#close();
  }

  #close(): void {
    this.#client.connected = false;
    this.serverProperties = undefined;
    this.program.emit('close');
    this.program.call(() => this.#client.stream.emit('close'));
  }
}
