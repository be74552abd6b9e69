import { once } from 'node:events';
import { connect, topicMatches, type Message, type MqttClient } from '../../index.js';
import { Failure, TIMED_OUT } from '../failure.js';
import { formatOf } from '../format.js';
import { notices, requestedLogger } from '../notices.js';
import type { Output } from '../output.js';
import { Stop } from '../stop.js';
import { clientOptions, endsSession, qosOf, topicsOf } from '../target.js';
import type { SubFlags } from './flags.js';
import { Removal, REMOVAL_OPTIONS } from './removal.js';
import { withoutEchoes } from './replay.js';

export async function sub(flags: SubFlags, output: Output): Promise<void> {
  const filters = topicsOf(flags);
  if (filters.length === 0) throw new Failure("sub needs a topic, as in -t 'sensors/#'");
  const options = { ...(await clientOptions(flags)), ...(flags.removeRetained && REMOVAL_OPTIONS) };
  const logger = requestedLogger(flags.debug) ?? notices('gives up');
  const stop = new Stop(flags.timeout);
  const client = await stop.during(connect({ ...options, ack: 'manual', logger }, { signal: stop.signal }));
  if (!client) {
    if (stop.cause === 'timeout') throw new Failure('timed out before a broker had answered', TIMED_OUT);
    return;
  }

  const removal = flags.removeRetained ? new Removal(client) : undefined;
  const done = (message: Message): void => {
    removal?.remove(message);
    message.ack();
  };
  const messages = removal && flags.retainedOnly ? withoutEchoes(client, (one) => removal.isEcho(one)) : client;
  try {
    const subscribed = client.subscribe(filters, { qos: qosOf(flags), retainAsPublished: flags.retainAsPublished });
    // Reading starts at once, since a resumed session's backlog comes before SUBACK.
    const work = Promise.all([subscribed, print(messages, flags, output, stop, done)]);
    const ended = await stop.during(Promise.race([work, refusalOf(client), once(output.broken, 'abort')]));
    if (!ended && stop.cause === 'timeout') throw new Failure('timed out', TIMED_OUT);
  } finally {
    await output.abandon();
    await removal?.finish(stop, endsSession(flags) ? filters : []);
    await client.close({ timeoutMs: 0 });
  }
}

/** A filter may be refused when it is restored after an outage. That does not end the client's own stream. */
function refusalOf(client: MqttClient): Promise<never> {
  return new Promise((_resolve, reject) => {
    // In the words of the client's warning, so that they are said once.
    client.once('subscriptionLost', ({ error }) => reject(new Failure(`a subscription has ended: ${error.message}`)));
  });
}

/**
 * The client's own stream also has what a resumed session gets by the filters of an earlier run. `done` gets a message only
 * once it is written, so that none is acknowledged or removed that the output lacks.
 */
async function print(
  messages: AsyncIterable<Message>,
  flags: SubFlags,
  output: Output,
  stop: Stop,
  done: (message: Message) => void,
): Promise<void> {
  const format = formatOf(flags);
  let left = flags.count ?? Infinity;
  for await (const message of messages) {
    if (stop.cause !== undefined) break;
    // It is not acknowledged, so a session that is kept gets it again.
    if (flags.retainedOnly && !message.retain) break;
    if (flags.filterOut?.some((filter) => topicMatches(filter, message.topic))) {
      message.ack();
    } else if (flags.R && message.retain) {
      done(message);
    } else {
      if (!output.write(format(message), () => done(message))) await output.idle();
      if (--left === 0 || output.broken.aborted) break;
    }
  }
  await output.idle();
}
