import { encodePacket } from '../../../src/wire/packet-buffer.js';
import { mayMisjudgeAge } from './allowances.js';
import { REPLY_TOPICS } from './manual.js';
import { queueMayBeFull } from './room.js';

/** Whether something has happened that allows the client to give this message up with this error. */
export function hadCauseToFail(world, message, { code, reasonCode, delivery }) {
  const { outbound, loop, disk } = world;
  const { limits } = outbound;
  const isOld = outbound.version === 4 || world.program.options.protocolVersion === 4;
  switch (code) {
    case 'expired':
      return (
        (loop.now >= message.expiresAt || mayMisjudgeAge(world, message, 'plausible')) && isInQueue(world, message)
      );
    case 'timeout':
      return loop.now >= Math.min(message.timesOutAt, message.expiresAt);
    case 'rejected':
      if (message.kind === 'request' && message.program.replyRefusals.has(reasonCode)) return true;
      return reasonCode >= 0x80 && [message.answers.puback, message.answers.pubrec].includes(reasonCode);
    case 'no-subscribers':
      return reasonCode === 0x10 && message.sent?.isRefused && Object.values(message.answers).includes(reasonCode);
    case 'unsupported':
      if (message.asked) return false;
      if ((message.tagged || message.kind === 'request') && isOld) return true;
      return message.qos > limits.maximumQoS || (message.retain && limits.retainAvailable === false);
    case 'too-large':
      return packetSize(message) > limits.maximumPacketSize;
    case 'poison':
      return [message.label, ...(message.kind === 'request' ? REPLY_TOPICS : [])].some((one) =>
        outbound.strikes.condemn(one),
      );
    case 'store-failed':
      // The caller of a stored message that must wait for the disk is told so, and the message stays.
      return delivery === 'stored' ? disk.failedInTurn >= message.madeInTurn : message.wasNotWritten;
    case 'queue-full':
      return wasCrowdedOut(world, message);
    default:
      return false;
  }
}

function isInQueue({ outbound }, message) {
  // A forwarded message that is lowered to QoS 0 has no exchange left to finish.
  if (message.asked && outbound.limits.maximumQoS === 0) return true;
  return !message.sent || message.sent.isRefused || message.isRewound || outbound.refusals.mayBeHeld(message);
}

function wasCrowdedOut(world, message) {
  const { outbound, settings, disk } = world;
  const { whenFull } = settings.queue;
  if (outbound.refusals.mayBeHeld(message) && outbound.all().some(({ foundNoRoom }) => foundNoRoom)) return true;
  if (whenFull === 'drop-oldest' && message.wasExchanged && !message.urgent && isInQueue(world, message)) return true;
  // A call that waits for the store is judged afterwards.
  if (whenFull === 'reject') return message.foundNoRoom || (disk && queueMayBeFull(world, message));
  // A call may wait for the link to make room, or for the oldest message to be read. Later calls then wait behind it.
  const pushed = ({ foundNoRoom, leftAt = Infinity }) => foundNoRoom && leftAt >= message.madeAt;
  return whenFull === 'drop-oldest' && isInQueue(world, message) && outbound.all().some(pushed);
}

function packetSize({ kind, label, topic, payload, qos, tagged, expiresAt }) {
  const properties = {
    userProperties: tagged ? [['tag', label]] : undefined,
    messageExpiryInterval: expiresAt < Infinity ? 1 : undefined,
    ...(kind === 'request' && { responseTopic: 'replies/sim', correlationData: Buffer.alloc(11) }),
  };
  return encodePacket({ type: 'publish', topic, payload, qos, packetId: 1, properties }).length;
}
