import { MqttError } from '../../base/error.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context } from '../context.js';

/**
 * Why a received message does not reach a reader, with the words of its `dropped` event. Two reasons are no loss, and
 * have none: the program has unsubscribed, or has had the same message by another way.
 */
const REASONS = {
  'inbox-full': 'the inbox is full. Read faster, or raise the inbox option',
  unclaimed:
    'it matches no subscription of this process. Read it with client.receive(), ' +
    'or end the subscription that an earlier process left with client.unsubscribe()',
  expired: 'it expired before it was read',
  closed: 'the client was closed before it was read',
  'protocol-error': 'it came with a topic that MQTT forbids',
  'too-large': 'it is over maxPacketBytes, or has more than 100,000 user properties or 16 MiB of them',
  unsubscribed: undefined,
  duplicate: undefined,
};

export type DiscardReason = keyof typeof REASONS;

export function isLoss(reason: DiscardReason): reason is Exclude<DiscardReason, 'unsubscribed' | 'duplicate'> {
  return REASONS[reason] !== undefined;
}

/** The one exit for received messages that no reader gets. */
export class Losses {
  /** Making an error costs more than reading a message, so the losses of one reason share one. */
  readonly #errors: Partial<Record<DiscardReason, MqttError>> = {};

  constructor(private readonly context: Context) {}

  report({ topic, payload, topicProblem }: PublishPacket, reason: DiscardReason): void {
    if (!isLoss(reason)) return;
    const words = `a received message was dropped: ${REASONS[reason]}`;
    const error = topicProblem
      ? new MqttError(reason, `${words}: it ${topicProblem}`)
      : (this.#errors[reason] ??= new MqttError(reason, words));
    this.context.report({ direction: 'in', topic, payload, error }, false);
  }
}
