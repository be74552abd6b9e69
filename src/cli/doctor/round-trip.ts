import { randomUUID } from 'node:crypto';
import type { Steps } from './steps.js';
import type { Visit } from './visit.js';

/** Sends a message to itself, on a level under `parent` that nobody else uses. */
export async function roundTrip({ client, info }: Visit, parent: string, steps: Steps): Promise<boolean> {
  const topic = `${parent.replace(/\/$/, '')}/${randomUUID().slice(0, 8)}`;
  const qos = info?.limits.maximumQos === 0 ? 0 : 1;
  try {
    // At QoS 0, so that it does not wait behind a resumed session's unacknowledged backlog.
    const subscription = await client.subscribe(topic, { qos: 0, signal: steps.start('subscribe') });
    steps.passed(topic);
    try {
      const signal = steps.start('publish');
      await client.publish(topic, 'holdfast-mqtt doctor', { qos, signal });
      steps.passed(qos === 0 ? 'sent at QoS 0' : 'acknowledged at QoS 1');
      steps.next('receive');
      await subscription.receive({ signal });
      steps.passed('the message came back');
    } finally {
      if (info?.sessionPresent)
        await subscription.unsubscribe({ signal: AbortSignal.timeout(1000) }).catch(() => undefined);
    }
    return true;
  } catch (error) {
    return steps.failed(error, client);
  }
}
