import { labelOf } from '../labels.js';

/** Makes one message, has `call` publish, enqueue or request it, and tells the oracle how that ends. */
export function send(program, kind, step, call) {
  const { outbound } = program.world;
  const { topic = 'o', qos = 1, retain = false, tagged, expirySeconds, signal, urgent, replace, forwarded } = step;
  const timeoutMs = kind === 'request' ? (step.timeoutMs ?? 1000) : undefined;
  const requireSubscriber = kind !== 'enqueue' && qos > 0 ? step.requireSubscriber : undefined;
  const message = outbound.make(program, { ...step, kind, topic, qos, retain, timeoutMs, requireSubscriber });
  const options = { qos, retain, signal, requireSubscriber, messageExpirySeconds: expirySeconds };
  if (tagged) options.userProperties = { tag: message.label };
  if (kind !== 'request') Object.assign(options, { urgent, replace, forwarded });
  if (timeoutMs) options.timeoutMs = timeoutMs;
  if (kind === 'request') program.inbound.claims.subscribes++;

  const buffer = Buffer.from(message.payload);
  const promise = call(topic, buffer, options);
  buffer.fill(0);
  return program.track(promise, {
    name: `${kind}() ${message.label}`,
    signal,
    excuses: (error) => outbound.hadCauseToFail(message, error),
    resolved: (result) => outbound.resolved(message, kind === 'request' ? labelOf(result.payload) : undefined),
    rejected: (error) => outbound.failed(message, error),
  });
}
