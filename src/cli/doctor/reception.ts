/** `--receive`: whether one login gets what another sends to a topic on which a real device may be listening. */
import type { Message, MqttClient } from '../../index.js';
import { COMMAND_ADVICE } from '../advice.js';
import type { Findings } from './report.js';
import type { Steps } from './steps.js';
import { leave, type Visit } from './visit.js';

export interface Probe {
  topic: string;
  payload: Buffer;
  /** Whether `-i` gave the first login its client id. */
  hasOwnId: boolean;
  visitAsSender(): Promise<Visit | undefined>;
}

/** A device that is offline must not find the probe in its session later. */
const EXPIRY_SECONDS = 2;

export async function reception(receiver: Visit, probe: Probe, steps: Steps, findings: Findings): Promise<boolean> {
  const { allowReading, takeOver } = COMMAND_ADVICE;
  const readingCure = probe.hasOwnId ? allowReading : `${allowReading}. ${takeOver}`;
  try {
    // A SUBSCRIBE would replace the QoS and options of the session's own, and nothing could tell how to put them back.
    if (receiver.info?.sessionPresent) {
      findings.note('subscribe', 'the session is left as it is, so its own subscriptions must bring the message');
    } else {
      const signal = steps.start('subscribe');
      await receiver.client.subscribe(probe.topic, { qos: 0, retainHandling: 'never', signal });
      steps.passed(probe.topic);
    }
  } catch (error) {
    return steps.failed(error, receiver.client, readingCure);
  }

  const sender = await probe.visitAsSender();
  if (!sender) return false;
  try {
    return await deliver(sender, receiver, probe, steps, readingCure);
  } finally {
    await leave(sender);
  }
}

async function deliver(
  sender: Visit,
  receiver: Visit,
  probe: Probe,
  steps: Steps,
  readingCure: string,
): Promise<boolean> {
  const { allowWriting, useOwnSubscription } = COMMAND_ADVICE;
  const isResumed = receiver.info?.sessionPresent === true;
  // QoS 1 shows a refusal. But 3.1.1 has neither refusals nor expiry, and a resumed session would be left holding it.
  const qos = sender.info?.protocolVersion === 5 && sender.info.limits.maximumQos > 0 && !isResumed ? 1 : 0;
  const signal = steps.start('publish');
  const arrived = arrival(receiver.client, probe, signal);
  // Its failure is of no interest if the publish fails first.
  arrived.catch(() => undefined);
  try {
    await sender.client.publish(probe.topic, probe.payload, { qos, messageExpirySeconds: EXPIRY_SECONDS, signal });
    steps.passed(qos === 0 ? 'sent by the sender at QoS 0' : 'sent by the sender, and acknowledged at QoS 1');
  } catch (error) {
    return steps.failed(error, sender.client, allowWriting);
  }
  try {
    steps.next('arrival');
    await arrived;
    steps.passed("the sender's message came");
    return true;
  } catch (error) {
    const cures = [readingCure, qos === 0 && allowWriting, isResumed && useOwnSubscription];
    return steps.failed(error, receiver.client, cures.filter(Boolean).join('. '));
  }
}

/** It acknowledges nothing, so a resumed session keeps its backlog. That has QoS 1 or 2, and the probe comes at QoS 0. */
function arrival(client: MqttClient, probe: Probe, signal: AbortSignal): Promise<void> {
  // RabbitMQ turns a topic's dots into slashes.
  const topics = [probe.topic, probe.topic.replaceAll('.', '/')];
  return new Promise((resolve, reject) => {
    const look = ({ topic, payload, qos, retain }: Message): void => {
      if (qos === 0 && !retain && topics.includes(topic) && probe.payload.equals(payload)) resolve();
    };
    client.forEach(look, { signal }).then(() => reject(new Error('the connection has ended')), reject);
  });
}
