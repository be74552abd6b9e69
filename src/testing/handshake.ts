import { randomUUID } from 'node:crypto';
import { quoted } from '../base/text.js';
import { illegal, PacketError } from '../wire/packet-error.js';
import { NEVER_EXPIRES, type ConnackPacket, type ConnectPacket, type ProtocolVersion } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { MAX_SESSIONS } from './bounds.js';
import type { Context } from './context.js';
import { checkMessage } from './inbound.js';
import { createWill } from './message.js';
import type { Session } from './session.js';
import type { Certificate } from './tls.js';

export interface Welcome {
  session: Session;
  connack: ConnackPacket;
}

/** Lets a client in, or throws a `PacketError` with the code for its CONNACK. A refusal touches no session. */
export function admit(
  connect: ConnectPacket,
  version: ProtocolVersion,
  certificate: Certificate | undefined,
  context: Context,
): Welcome {
  const { limits } = context;
  const { will, properties } = connect;
  if (properties.authenticationMethod !== undefined) {
    throw new PacketError(ReasonCode.BadAuthenticationMethod, 'this broker has no enhanced authentication');
  }
  if (properties.authenticationData) throw illegal('it sent authentication data with no method');
  // MQTT 3.1.1 has one flag for both resuming a session and keeping it, and cannot tell a client its id.
  const staysForEver = version === 4 && !connect.cleanStart;
  if (staysForEver && connect.clientId === '') {
    throw new PacketError(ReasonCode.ClientIdentifierNotValid, 'it has no client id, and asks to keep its session');
  }
  const user = context.authenticate(connect, certificate);
  if (will) checkMessage(will, limits);
  if (will && !user.mayPublish(will.topic)) {
    throw new PacketError(ReasonCode.NotAuthorized, `no rule lets it publish its will on ${quoted(will.topic)}`);
  }

  const assignedClientIdentifier = connect.clientId === '' ? `auto-${randomUUID()}` : undefined;
  const opened = context.sessions.open(user, assignedClientIdentifier ?? connect.clientId, connect.cleanStart);
  if (!opened) throw new PacketError(ReasonCode.QuotaExceeded, `the broker already holds ${MAX_SESSIONS} sessions`);
  const { session, resumed } = opened;
  session.will = will && createWill(will, session.key);
  session.expirySeconds = staysForEver ? NEVER_EXPIRES : (properties.sessionExpiryInterval ?? 0);
  return {
    session,
    connack: {
      type: 'connack',
      sessionPresent: resumed,
      reasonCode: ReasonCode.Success,
      properties: {
        assignedClientIdentifier,
        serverKeepAlive: limits.keepAliveSeconds,
        receiveMaximum: limits.receiveMaximum,
        maximumPacketSize: limits.maxPacketBytes,
        topicAliasMaximum: limits.topicAliasMaximum,
        // The standard has no way to say QoS 2 but to leave the property out.
        maximumQoS: limits.maximumQos < 2 ? limits.maximumQos : undefined,
        retainAvailable: limits.retainAvailable,
      },
    },
  };
}
