/**
 * How much of one packet is decoded. MQTT limits only its bytes, and an item that takes 1 to 5 of them on the wire takes
 * up to 15 times that on the heap.
 */
import { PacketError } from './packet-error.js';
import { ReasonCode } from './reason-codes.js';

export const MOST_USER_PROPERTIES = 100_000;
export const MOST_USER_PROPERTY_BYTES = 16 * 1024 * 1024;
/** About what a decoded user property takes, besides its characters. */
export const USER_PROPERTY_OVERHEAD = 100;
/** A client leaves the user properties of a longer block as bytes, until they are read. */
export const MOST_EAGER_BYTES = 4096;
/** Past this, a client goes by the message's topic. */
export const MOST_IDENTIFIERS = 128;
/** In a SUBACK or UNSUBACK that a client reads. It asks for far fewer at a time. */
export const MOST_RESULTS = 1024;
/** In any other list of filters or results. */
export const MOST_FILTERS = 200_000;

export function tooMany(what: string, most: number): PacketError {
  return new PacketError(ReasonCode.PacketTooLarge, `a packet has more than ${most} ${what}`);
}
