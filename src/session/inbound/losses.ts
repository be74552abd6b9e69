import { MqttError } from '../../base/error.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context } from '../context.js';

const REASONS = {
  'inbox-full': 'the inbox is full. Read faster, or raise the inbox option',
  unclaimed:
    'it matches no subscription of this process. Read it with client.receive(), ' +
    'or end the subscription that an earlier process left with client.unsubscribe()',
  closed: 'the client was closed before it was read',
};

type Reason = keyof typeof REASONS;

/** Making an error costs more than reading a message, so a client's losses share one for each reason. */
const errors = new WeakMap<Context, Partial<Record<Reason, MqttError>>>();

export function reportLoss(context: Context, { topic, payload }: PublishPacket, code: Reason): void {
  const made = errors.get(context) ?? {};
  errors.set(context, made);
  const error = (made[code] ??= new MqttError(code, `a received message was dropped: ${REASONS[code]}`));
  context.report({ direction: 'in', topic, payload, error }, false);
}
