import { ReasonCode } from './reason-codes.js';

/** The peer broke the protocol. `reasonCode` is what to tell it before hanging up. */
export class PacketError extends Error {
  override readonly name = 'PacketError';

  constructor(
    readonly reasonCode: number,
    message: string,
  ) {
    super(message);
  }
}

/** The bytes cannot be read as a packet. */
export function malformed(message: string): PacketError {
  return new PacketError(ReasonCode.MalformedPacket, message);
}

/** The packet can be read, and says something that is not allowed. */
export function illegal(message: string): PacketError {
  return new PacketError(ReasonCode.ProtocolError, message);
}
