import { messageOf } from '../base/error.js';
import { quoted } from '../base/text.js';
import { illegal, PacketError } from '../wire/packet-error.js';
import {
  MAX_PACKET_BYTES,
  MAX_PACKET_ID,
  type ConnectPacket,
  type Packet,
  type ReasonPacket,
} from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { HANDSHAKE_TIMEOUT_MS } from './bounds.js';
import { Channel } from './channel.js';
import type { Context } from './context.js';
import { farewellsFor, VERSION_REFUSAL } from './farewells.js';
import { admit } from './handshake.js';
import { Inbound } from './inbound.js';
import type { Arrival } from './listeners.js';
import type { Level } from './log.js';
import { Sender } from './sender.js';
import type { Client, Session } from './session.js';
import { subscribe, unsubscribe } from './subscribing.js';
import { Timer } from './timer.js';

const VERSION_NAMES = { 4: 'MQTT 3.1.1', 5: 'MQTT 5' };

type State =
  | { name: 'greeting' }
  | { name: 'connected'; session: Session; inbound: Inbound; keepAliveSeconds: number }
  | { name: 'closed' };

/** One client's conversation with the broker, from CONNECT to the end of its link. */
export class Connection implements Client {
  readonly #channel: Channel;
  readonly #silence = new Timer();
  #state: State = { name: 'greeting' };
  #clientId: string | undefined;

  constructor(
    private readonly arrival: Arrival,
    private readonly context: Context,
    private readonly onClosed: () => void,
  ) {
    this.#channel = new Channel(arrival.link, context.limits.maxPacketBytes, {
      packet: (packet) => {
        // The channel lets nothing but a CONNECT come first.
        if (this.#state.name === 'connected') this.#handle(packet, this.#state);
        else this.#connect(packet as ConnectPacket);
      },
      heard: () => this.#heard(),
      drained: () => {
        if (this.#state.name === 'connected') this.#state.session.outbox.pump();
      },
      failed: (error) => this.#fail(error),
      ended: (problem) => this.#close([], 'info', `lost its link${problem === undefined ? '' : `: ${problem}`}`),
    });
    this.#watchSilence();
  }

  get frozen(): boolean {
    return this.#channel.frozen;
  }

  /** The client cannot be blamed for silence while the broker is not listening. */
  freeze(): void {
    this.#silence.stop();
    this.#channel.freeze();
  }

  thaw(): void {
    if (!this.frozen) return;
    this.#watchSilence();
    this.#channel.thaw();
  }

  /** Ends the link with no word to the client. */
  cut(): void {
    this.#channel.destroy();
    this.#close([], 'info', 'had its link cut');
  }

  /** Ends the link, and tells the client why: in CONNACK, or in DISCONNECT if it has had one [MQTT-3.14.0-1]. */
  dismiss(reasonCode: number, why: string, level: Level = 'warn'): void {
    const connected = this.#state.name === 'connected';
    const farewells = farewellsFor(connected ? 'disconnect' : 'connack', reasonCode, why, this.#channel.version);
    const event = `was ${connected ? 'disconnected' : 'refused'}: ${why}`;
    this.#close(this.#channel.speaksMqtt ? farewells : [], level, event, { reasonCode });
  }

  #handle(packet: Packet, { session, inbound }: Extract<State, { name: 'connected' }>): void {
    switch (packet.type) {
      case 'publish':
        inbound.publish(packet);
        break;
      case 'pubrel':
        inbound.release(packet.packetId);
        break;
      case 'puback':
      case 'pubrec':
      case 'pubcomp':
        session.outbox.acknowledge(packet);
        break;
      case 'subscribe':
        subscribe(packet, session, this.#channel, this.context);
        break;
      case 'unsubscribe':
        unsubscribe(packet, session, this.#channel, this.context);
        break;
      case 'pingreq':
        this.#channel.send({ type: 'pingresp' });
        break;
      case 'disconnect':
        this.#disconnect(packet, session);
        break;
      default:
        throw illegal(`it sent ${packet.type.toUpperCase()} on an established connection`);
    }
  }

  #connect(packet: ConnectPacket): void {
    const { limits, refusal, protocolVersions } = this.context;
    const { version } = this.#channel;
    if (!protocolVersions.includes(version)) {
      throw new PacketError(ReasonCode.UnsupportedProtocolVersion, `it speaks ${VERSION_NAMES[version]}`);
    }
    const { maximumPacketSize = MAX_PACKET_BYTES, receiveMaximum = MAX_PACKET_ID } = packet.properties;
    const aliasMaximum = Math.min(packet.properties.topicAliasMaximum ?? 0, limits.topicAliasMaximum);
    this.#clientId = packet.clientId;
    this.#channel.maxPacketBytes = maximumPacketSize;
    if (refusal !== undefined) {
      this.dismiss(refusal, 'the broker was told to refuse connections', 'info');
      return;
    }

    const { session, connack } = admit(packet, version, this.arrival.certificate, this.context);
    const inbound = new Inbound(session, this.#channel, this.context);
    this.#clientId = session.clientId;
    this.#state = {
      name: 'connected',
      session,
      inbound,
      // MQTT 3.1.1 has no way to tell a client of another keep-alive.
      keepAliveSeconds: (version === 5 ? limits.keepAliveSeconds : undefined) ?? packet.keepAlive,
    };
    session.client = this;
    this.#channel.send(connack);
    this.#log('info', connack.sessionPresent ? 'resumed its session' : 'started a session');
    session.outbox.attach(new Sender(this.#channel, receiveMaximum, aliasMaximum));
  }

  #disconnect({ reasonCode, properties }: ReasonPacket, session: Session): void {
    const { sessionExpiryInterval = session.expirySeconds } = properties;
    if (session.expirySeconds === 0 && sessionExpiryInterval !== 0) {
      throw illegal('DISCONNECT sets a session expiry, and CONNECT had none');
    }
    session.expirySeconds = sessionExpiryInterval;
    if (reasonCode === ReasonCode.Success) session.will = undefined; // [MQTT-3.14.4-3]
    this.#close([], 'info', 'disconnected', { reasonCode });
  }

  /** Any byte counts as life, so that a large packet may take its time. But CONNECT has one fixed deadline. */
  #heard(): void {
    if (this.#state.name !== 'connected') return;
    this.#state.inbound.settle();
    this.#watchSilence();
  }

  #watchSilence(): void {
    if (this.#state.name !== 'connected') {
      const event = `was cut off: it sent no CONNECT within ${HANDSHAKE_TIMEOUT_MS / 1000} s`;
      this.#silence.start(HANDSHAKE_TIMEOUT_MS, () => this.#close([], 'warn', event));
      return;
    }
    const seconds = this.#state.keepAliveSeconds * 1.5; // [MQTT-3.1.2-22]
    if (seconds === 0) {
      this.#silence.stop();
      return;
    }
    this.#silence.start(seconds * 1000, () =>
      this.dismiss(ReasonCode.KeepAliveTimeout, `it was silent for ${seconds} s`),
    );
  }

  #fail(error: unknown): void {
    if (!(error instanceof PacketError)) {
      this.dismiss(ReasonCode.UnspecifiedError, `the broker failed: ${quoted(messageOf(error))}`, 'error');
    } else if (error.reasonCode === ReasonCode.UnsupportedProtocolVersion && this.#state.name === 'greeting') {
      const spoken = this.context.protocolVersions.map((version) => VERSION_NAMES[version]).join(' or ');
      this.#close([VERSION_REFUSAL], 'warn', `was refused: ${error.message}: set the client to ${spoken}`);
    } else {
      this.dismiss(error.reasonCode, error.message);
    }
  }

  #close(farewells: Uint8Array[], level: Level, event: string, fields: object = {}): void {
    const state = this.#state;
    if (state.name === 'closed') return;
    this.#state = { name: 'closed' };
    this.#log(level, event, fields);
    this.#silence.stop();
    this.#channel.close(farewells);
    this.onClosed();
    if (state.name === 'connected') this.context.sessions.leave(state.session);
  }

  #log(level: Level, event: string, fields: object = {}): void {
    const clientId = this.#clientId;
    const { peer } = this.arrival;
    const who = clientId ? `client ${quoted(clientId)}` : `the client at ${peer}`;
    this.context.log.write(level, { clientId, peer, ...fields }, `${who} ${event}`);
  }
}
