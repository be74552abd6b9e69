import { ADVICE, advised } from '../../base/advice.js';
import type { Abilities, ConnectionInfo } from '../../session/context.js';
import { platform } from '../../transport/platform.js';
import { illegal } from '../../wire/packet-error.js';
import { MAX_PACKET_BYTES, MAX_PACKET_ID, NEVER_EXPIRES } from '../../wire/packets.js';
import type { ConnackPacket, ConnectPacket, Packet, Properties, ProtocolVersion, QoS } from '../../wire/packets.js';
import { isFailure } from '../../wire/reason-codes.js';
import { MOST_ALIASES } from '../link/aliases.js';
import type { Authentication } from '../authentication.js';
import type { Channel, ChannelOwner } from '../link/channel.js';
import { Failure } from '../failure.js';
import type { Endpoint, ReconnectSettings, Settings } from '../settings.js';
import { ABILITIES } from './versions.js';

/** A broker of MQTT 3.1.1 cannot say how many messages it takes at once. Mosquitto's own limit is this. */
const OLD_RECEIVE_MAXIMUM = 20;
/** How much of a kept session's backlog may come ahead of CONNACK. A single message may be larger. */
const MOST_EARLY_PACKETS = 1_000;
const MOST_EARLY_BYTES = 16 * 1024 * 1024;

/** What CONNECT says that depends on the connections before it. */
export interface Terms {
  readonly clientId: string;
  readonly cleanStart: boolean;
}

export interface Agreement {
  readonly info: ConnectionInfo;
  readonly abilities: Abilities;
  readonly assignedClientId: string | undefined;
}

/** In MQTT 3.1.1, one flag both discards the old session and keeps no new one. So a clean start takes two connections. */
export function connectPackets(
  version: ProtocolVersion,
  settings: Settings,
  { username, password, will, userProperties }: Endpoint,
  { clientId, cleanStart }: Terms,
  authentication: Properties | undefined,
): { connect: ConnectPacket; cleanFirst?: ConnectPacket } {
  const properties: Properties = {
    sessionExpiryInterval: Math.min(settings.sessionExpirySeconds, NEVER_EXPIRES),
    receiveMaximum: settings.receiveMaximum,
    maximumPacketSize: settings.maxPacketBytes,
    topicAliasMaximum: settings.topicAliases === true ? MOST_ALIASES : undefined,
    requestResponseInformation: true,
    userProperties,
    ...authentication,
  };
  const keepAlive = settings.keepAliveSeconds;
  const connect: ConnectPacket = {
    type: 'connect',
    clientId,
    cleanStart,
    keepAlive,
    username,
    password,
    will,
    properties,
  };
  if (version === 5) return { connect };
  // Such a session never expires, so one is kept only if somebody can come back for it.
  const keepsSession = settings.isNamed && settings.sessionExpirySeconds !== 0;
  return {
    connect: { ...connect, cleanStart: !keepsSession },
    cleanFirst: cleanStart && keepsSession ? { ...connect, will: undefined } : undefined,
  };
}

export function agreement(
  broker: string,
  version: ProtocolVersion,
  settings: Settings,
  connect: ConnectPacket,
  connack: ConnackPacket,
): Agreement {
  const properties: Properties =
    version === 5
      ? connack.properties
      : {
          sessionExpiryInterval: connect.cleanStart ? 0 : NEVER_EXPIRES,
          receiveMaximum: Math.min(settings.queue.maxInflight ?? OLD_RECEIVE_MAXIMUM, MAX_PACKET_ID),
          subscriptionIdentifiersAvailable: false,
        };
  const sessionExpiry = properties.sessionExpiryInterval ?? connect.properties.sessionExpiryInterval ?? 0;
  const { responseInformation } = properties;
  const info = Object.freeze({
    broker,
    protocolVersion: version,
    sessionPresent: connack.sessionPresent && !connect.cleanStart,
    keepAliveSeconds: properties.serverKeepAlive ?? connect.keepAlive,
    sessionExpirySeconds: sessionExpiry === NEVER_EXPIRES ? Infinity : sessionExpiry,
    ...(responseInformation === undefined ? {} : { responseInformation }),
    userProperties: properties.userProperties ?? [],
    limits: Object.freeze({
      receiveMaximum: properties.receiveMaximum ?? MAX_PACKET_ID,
      maximumQos: (properties.maximumQoS ?? 2) as QoS,
      maxPacketBytes: Math.min(properties.maximumPacketSize ?? Infinity, MAX_PACKET_BYTES),
      topicAliasMaximum: properties.topicAliasMaximum ?? 0,
      retainAvailable: properties.retainAvailable ?? true,
      wildcardsAvailable: properties.wildcardSubscriptionAvailable ?? true,
      sharedSubscriptionsAvailable: properties.sharedSubscriptionAvailable ?? true,
      subscriptionIdentifiersAvailable: properties.subscriptionIdentifiersAvailable ?? true,
    }),
  });
  return { info, abilities: ABILITIES[version], assignedClientId: properties.assignedClientIdentifier };
}

/** From CONNECT to CONNACK. What comes after CONNACK, and messages that come before it, are left for the link to read. */
export class Handshake implements ChannelOwner {
  #wake: (() => void) | undefined;
  #firstBytes: number[] = [];
  #bytes = 0;
  readonly #early: Packet[] = [];

  constructor(
    private readonly channel: Channel,
    private readonly reconnect: ReconnectSettings,
  ) {
    channel.owner = this;
  }

  /** Whether the broker has yet to send a byte, or to refuse the client's certificate. */
  get isUnanswered(): boolean {
    const { code } = (this.channel.end?.error?.cause ?? {}) as { code?: unknown };
    return this.#bytes === 0 && !String(code).includes('ALERT');
  }

  async run(connect: ConnectPacket, authentication: Authentication | undefined): Promise<ConnackPacket> {
    this.channel.send(connect);
    for (;;) {
      const packet = await this.#receive();
      if (packet.type === 'disconnect' || (packet.type === 'connack' && isFailure(packet.reasonCode))) {
        throw Failure.told('connect-failed', this.channel.broker, packet.reasonCode, packet.properties, this.reconnect);
      }
      if (packet.type === 'connack') {
        if (packet.reasonCode !== 0) throw illegal('CONNACK has a reason code that does not exist');
        await authentication?.finish(packet.properties);
        this.channel.early = this.#early;
        return packet;
      }
      if (packet.type === 'publish' || packet.type === 'pubrel') {
        this.#keep(packet, connect);
        continue;
      }
      if (packet.type !== 'auth' || !authentication) throw illegal(`${packet.type.toUpperCase()} came before CONNACK`);
      this.channel.send(await authentication.answer(packet));
    }
  }

  readable(chunk: Uint8Array): void {
    this.#bytes += chunk.length;
    if (this.#firstBytes.length < 4) this.#firstBytes.push(...chunk.subarray(0, 4));
    // While the authenticator thinks, nobody reads.
    if (this.#wake) this.#wake();
    else this.channel.setPaused(true);
  }

  drained(): void {
    this.channel.writer.flush(Infinity);
  }

  ended(): void {
    this.#wake?.();
  }

  #keep(packet: Packet, { cleanStart }: ConnectPacket): void {
    const count = this.#early.push(packet);
    if (count > MOST_EARLY_PACKETS || (count > 1 && this.#bytes > MOST_EARLY_BYTES)) {
      throw illegal(advised('too much came before CONNACK', !cleanStart && ADVICE.discardBacklog));
    }
    this.channel.excuse('messages before CONNACK');
  }

  async #receive(): Promise<Packet> {
    const { channel } = this;
    for (;;) {
      const stranger = describeStranger(this.#firstBytes);
      if (stranger) throw new Error(stranger);
      const packet = channel.next();
      if (packet) return packet;
      if (channel.end) throw new Error(describeEnd(channel.end.error), { cause: channel.end.error });
      channel.setPaused(false);
      await new Promise<void>((resolve) => (this.#wake = resolve));
      this.#wake = undefined;
    }
  }
}

function describeEnd(error: Error | undefined): string {
  return `the connection was closed before CONNACK${error ? `: ${error.message}` : ''}`;
}

/** What answered, if its first bytes show that it is no MQTT broker. */
function describeStranger(bytes: readonly number[]): string | undefined {
  const text = String.fromCharCode(...bytes.slice(0, 4));
  // A greeting such as "220 " starts like a PUBLISH, but no packet goes on in plain text.
  if (text === '' || ([0x2, 0x3, 0x6, 0xe, 0xf].includes(bytes[0] >> 4) && !/[ -~]{4}/.test(text))) return undefined;
  const words = `the answer is no CONNACK: it starts with 0x${bytes[0].toString(16)}`;
  return platform.otherProtocol?.(text) ?? advised(words, ADVICE.checkPort);
}
