// `npm start`: the client's main job, on two embedded brokers that misbehave. `npm start -- mqtt://host` uses yours.
import { MqttError } from 'holdfast-mqtt';
import { onEmbeddedBrokers } from './embedded-brokers.js';
import { Job } from './job.js';
import { tell } from './story.js';

const USAGE = 'Usage: npm start, or npm start -- mqtt://host';
const MESSAGES_ON_YOUR_BROKER = 500;

async function onYourBroker(job, url) {
  const { broker } = (await job.addReader(url)).connection;
  tell(`A reader on ${broker} is subscribed to ${job.topic}`);
  await job.addPublisher(url);
  await job.sendUntil(() => job.tally.sent >= MESSAGES_ON_YOUR_BROKER);
  await job.settle();
}

async function main([url, ...others]) {
  if (url === '--help' || url === '-h') {
    console.log(USAGE);
    return 0;
  }
  if (others.length > 0 || url?.startsWith('-')) {
    console.error(USAGE);
    return 2;
  }

  const job = new Job();
  try {
    await (url === undefined ? onEmbeddedBrokers(job) : onYourBroker(job, url));
  } catch (error) {
    if (!(error instanceof MqttError) && error.name !== 'AbortError') throw error;
    console.error(whyItStopped(error, job.tally));
    return 1;
  } finally {
    await job.close();
  }

  const { sent, received, lost, doubled } = job.tally;
  console.log(`\nsent ${sent}, received ${received}, lost ${lost}, doubled ${doubled}`);
  if (doubled > 0 && url === undefined) {
    console.log(
      'Doubles come from changing brokers: what the frozen one had not confirmed went to the other as well.\n' +
        'QoS 2 means exactly once within the session of one broker.',
    );
  }
  return lost > 0 ? 1 : 0;
}

/** Messages that are still in the queue are not lost, so a run that is cut short has no final counts. */
function whyItStopped(error, { sent, received }) {
  const progress = sent > 0 ? `, with ${received} of ${sent} messages received` : '';
  const offline = /not connected.*/.exec(error.message);
  const why = error.name === 'AbortError' ? [error.cause.message, ...(offline ?? [])].join('; ') : error.message;
  return `The demo has stopped${progress}: ${why}`;
}

process.exitCode = await main(process.argv.slice(2));
