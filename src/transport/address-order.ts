import type { Socket } from 'node:net';
import { hostAndPort } from '../base/broker-url.js';

const MAX_REMEMBERED = 256;

/**
 * The order in which to try a host's addresses. One that accepts TCP and then says nothing would win every race, and
 * hide the others for good, so it goes to the back until it has spoken again.
 */
export class AddressOrder {
  /** Oldest first. */
  readonly #mute = new Set<string>();

  sort(addresses: readonly string[], port: number): string[] {
    const mute = [...this.#mute];
    const rank = (address: string): number => mute.indexOf(hostAndPort(address, port));
    return alternateFamilies(addresses).sort((a, b) => rank(a) - rank(b));
  }

  watch(socket: Socket, address: string, port: number): void {
    const endpoint = hostAndPort(address, port);
    socket.once('close', () => {
      this.#mute.delete(endpoint);
      if (socket.bytesRead === 0) this.#mute.add(endpoint);
      const [oldest] = this.#mute;
      if (this.#mute.size > MAX_REMEMBERED) this.#mute.delete(oldest);
    });
  }
}

/** So that a broken IPv6 or IPv4 network costs one head start, however many addresses it has. */
function alternateFamilies(addresses: readonly string[]): string[] {
  const isLikeFirst = (address: string): boolean => address.includes(':') === addresses[0].includes(':');
  const preferred = addresses.filter(isLikeFirst);
  const others = addresses.filter((address) => !isLikeFirst(address));
  return addresses.flatMap((_, index) => [...preferred.slice(index, index + 1), ...others.slice(index, index + 1)]);
}
