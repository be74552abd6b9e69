import { ALIAS_BYTES, EXPIRY_BYTES, NO_EXPIRY, publishSize } from '../wire/packet-buffer.js';
import { encodeMessageProperties } from '../wire/properties.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { Channel } from './channel.js';
import type { Delivery } from './message.js';

/** Writes deliveries to one connection, within the limits that its client announced. */
export class Sender {
  readonly #aliases = new Map<string, number>();

  constructor(
    private readonly channel: Channel,
    readonly receiveMaximum: number,
    private readonly aliasMaximum: number,
  ) {}

  get hasRoom(): boolean {
    return this.channel.hasRoom;
  }

  /** Returns false, having sent nothing, if the packet would be larger than the client takes. */
  publish({ message, qos, retain, identifiers }: Delivery, packetId: number, dup: boolean, now: number): boolean {
    const { topic, topicBytes, payload, expiresAt } = message;
    const properties = join(message.properties, encodeMessageProperties({ subscriptionIdentifiers: identifiers }));
    const outgoing = { topic, topicBytes, payload, qos, retain, properties };
    const expiry = expiresAt === Infinity ? NO_EXPIRY : secondsUntil(expiresAt, now); // [MQTT-3.3.2-6]
    const expiryBytes = expiry === NO_EXPIRY ? 0 : EXPIRY_BYTES;
    const { maxPacketBytes } = this.channel;
    if (publishSize(outgoing, expiryBytes) > maxPacketBytes) return false;

    const aliasFits = publishSize(outgoing, expiryBytes + ALIAS_BYTES) <= maxPacketBytes;
    const known = aliasFits ? this.#aliases.get(topic) : undefined;
    const alias = known ?? (aliasFits ? this.#assignAlias(topic) : 0);
    this.channel.publish(outgoing, packetId, dup, expiry, alias, known === undefined);
    return true;
  }

  release(packetId: number, reasonCode: number = ReasonCode.Success): void {
    this.channel.ack('pubrel', packetId, reasonCode);
  }

  #assignAlias(topic: string): number {
    if (this.#aliases.size >= this.aliasMaximum) return 0;
    this.#aliases.set(topic, this.#aliases.size + 1);
    return this.#aliases.size;
  }
}

/** Whole milliseconds first: a rounding error of the clock must not add a second. */
function secondsUntil(time: number, now: number): number {
  return Math.max(0, Math.ceil(Math.round(time - now) / 1000));
}

function join(first: Uint8Array | undefined, second: Uint8Array | undefined): Uint8Array | undefined {
  return first && second ? Buffer.concat([first, second]) : (first ?? second);
}
