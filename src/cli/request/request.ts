import { connect, type MqttClient } from '../../index.js';
import { ERROR_PROPERTY } from '../../patterns/requests/properties.js';
import { Failure } from '../failure.js';
import { formatOf } from '../format.js';
import { notices, requestedLogger } from '../notices.js';
import type { Output } from '../output.js';
import { hasPayload, readPayload } from '../payload.js';
import { propertiesOf } from '../properties.js';
import { Stop } from '../stop.js';
import { clientOptions, endsSession, qosOf, topicOf, withRunSession } from '../target.js';
import { Exchange, type Question } from './exchange.js';
import type { RequestFlags } from './flags.js';

/** How long an answered request may take to finish its own acknowledgement. */
const LAST_STEPS_MS = 2000;

export async function request(flags: RequestFlags, output: Output): Promise<void> {
  const options = withRunSession(await clientOptions(flags), flags);
  const question = await questionOf(flags);
  const logger = requestedLogger(flags.debug) ?? notices('gives up');
  const stop = new Stop(flags.timeout);
  const deadline = performance.now() + flags.timeout * 1000;
  // A resumed session may have subscriptions. Their messages are left for whoever reads them.
  const leaveBacklog = { ack: 'manual', inbox: { holdUnclaimedMs: Infinity } } as const;
  const client = await stop.during(connect({ ...options, ...leaveBacklog, logger }, { signal: stop.signal }));
  if (!client) throw new Failure(`${stop.word} before a broker had answered: nothing was sent`, stop.status);

  const exchange = new Exchange(client, question, deadline);
  let timeoutMs = 0;
  try {
    const reply = await stop.during(Promise.race([exchange.reply(), failureOf(client)]));
    if (!reply) throw new Failure(`${stop.word}: ${exchange.state(stop.cause === 'timeout')}`, stop.status);
    timeoutMs = LAST_STEPS_MS;
    const error = reply.userProperty(ERROR_PROPERTY);
    if (error !== undefined) throw new Failure(`the responder failed${error && `: ${error}`}`);
    output.write(formatOf(flags)(reply));
  } finally {
    await client.close({ timeoutMs, endSession: endsSession(flags) });
  }
}

async function questionOf(flags: RequestFlags): Promise<Question> {
  const topic = topicOf('request', flags);
  if (!hasPayload(flags)) throw new Failure('request needs a message: one of -m, -f, -s and -n');
  const { responseTopic, ...properties } = propertiesOf(flags);
  if (responseTopic !== undefined) throw new Failure('request takes its response topic after -e, and not after -D');
  const replyTopic = flags.responseTopic;
  if (replyTopic !== undefined && /^$|[+#]/.test(replyTopic)) throw new Failure('-e takes one topic, with no + or #');
  return { topic, payload: await readPayload(flags), qos: qosOf(flags), properties, replyTopic };
}

async function failureOf(client: MqttClient): Promise<never> {
  throw (await client.closed) ?? new Failure('the client was closed');
}
