import type { Abilities, ConnectionInfo, Outlet } from '../../session/context.js';
import { ALIAS_BYTES, EXPIRY_BYTES, publishSize, type OutgoingMessage } from '../../wire/packet-buffer.js';
import type { AckType, ControlPacket } from '../../wire/packets.js';
import type { Accepted } from '../attempt/attempt.js';
import { OutboundAliases } from './aliases.js';
import type { Channel } from './channel.js';
import type { Writer } from './writer.js';

/** In a long burst, acknowledgements do not wait for its end. The broker then sends more while the program works on. */
const ACKS_PER_WRITE = 128;

/** Takes the session's packets for one link. Aliases are added here, so no message carries one to another link. */
export class LinkOutlet implements Outlet {
  readonly info: ConnectionInfo;
  readonly abilities: Abilities;
  readonly birth: Outlet['birth'];
  /** Whether a PUBLISH has gone out with an alias in place of its topic. */
  hasReliedOnAlias = false;
  unflushedAcks = 0;
  readonly #channel: Channel;
  readonly #writer: Writer;
  readonly #aliases: OutboundAliases | undefined;

  constructor(
    { info, abilities, birth, channel, usesAliases }: Accepted,
    private readonly link: { wake(): void; flush(): void; ping(answered: () => void): void; reconnect(): void },
  ) {
    this.info = info;
    this.abilities = abilities;
    this.birth = birth;
    this.#channel = channel;
    this.#writer = channel.writer;
    const { topicAliasMaximum } = info.limits;
    this.#aliases = usesAliases && topicAliasMaximum > 0 ? new OutboundAliases(topicAliasMaximum) : undefined;
  }

  get hasRoom(): boolean {
    return this.#writer.hasRoom;
  }

  get position(): number {
    return this.#writer.position;
  }

  publish(message: OutgoingMessage, packetId: number, dup: boolean, expirySeconds: number): void {
    // ejabberd and paho's broker skip a duplicate before they read its alias.
    const aliases = this.#aliases !== undefined && !dup && this.#isWorthAnAlias(message) ? this.#aliases : undefined;
    const known = aliases?.find(message.topic) ?? 0;
    const alias = known === 0 && aliases !== undefined ? aliases.assign(message.topic) : known;
    if (known !== 0) this.hasReliedOnAlias = true;
    this.#writer.buffer.publish(message, packetId, dup, expirySeconds, alias, known === 0);
    this.link.wake();
  }

  ack(type: AckType, packetId: number, reasonCode?: number): void {
    this.#writer.buffer.ack(type, packetId, reasonCode);
    if (type !== 'pubrel' && ++this.unflushedAcks === ACKS_PER_WRITE) this.link.flush();
    this.link.wake();
  }

  encode(packet: ControlPacket): Uint8Array {
    return this.#channel.encode(packet);
  }

  ping(answered: () => void): void {
    this.link.ping(answered);
  }

  reconnect(): void {
    this.link.reconnect();
  }

  send(encodedPacket: Uint8Array): void {
    this.#writer.buffer.bytes(encodedPacket);
    this.link.wake();
  }

  /** An alias must not cost more than the topic, nor push the packet past the broker's limit. */
  #isWorthAnAlias(message: OutgoingMessage): boolean {
    if (message.topicBytes <= ALIAS_BYTES) return false;
    return publishSize(message, EXPIRY_BYTES + ALIAS_BYTES) <= this.info.limits.maxPacketBytes;
  }
}
