/** Where `pub` gets its messages. */
import { isUtf8 } from 'node:buffer';
import { existsSync } from 'node:fs';
import { access } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure, fileFailure } from '../failure.js';
import { fileInput, standardInput } from '../input.js';
import { hasPayload, NOT_UTF8, readPayload } from '../payload.js';
import { propertiesOf } from '../properties.js';
import { qosOf, topicOf, topicsOf } from '../target.js';
import { numeral } from '../words.js';
import type { PubFlags } from './flags.js';
import { inputLines } from './lines.js';
import type { Outgoing, Source } from './outgoing.js';
import { playBack } from './recording.js';

const unread = (): string => 'the input was not read to its end';

/** A single message is read here and now, so that a mistake in it comes to light before anything connects. */
export async function openSource(flags: PubFlags): Promise<Source> {
  if (flags.repeatDelay !== undefined && flags.repeat === undefined) throw new Failure('--repeat-delay needs --repeat');
  if (flags.json) return recording(flags);
  if (!flags.stdinLine && !hasPayload(flags)) return storeAlone(flags);
  const topic = topicOf('pub', flags);
  const options = { ...propertiesOf(flags), qos: qosOf(flags), retain: flags.retain };
  if (flags.stdinLine) return lines(topic, options, flags);
  return repeats({ topic, payload: await readPayload(flags), options }, flags);
}

async function recording(flags: PubFlags): Promise<Source> {
  const { file } = flags;
  if (topicsOf(flags).length > 0) throw new Failure('--json takes each topic from its line, so -L must have none');
  if (file === undefined) return { batches: (sender) => playBack(standardInput(), flags, sender), rest: unread };
  await access(file).catch((thrown: unknown) => Promise.reject(fileFailure(`read -f ${file}`, thrown)));
  return { batches: (sender) => playBack(fileInput('-f', file), flags, sender), rest: unread };
}

function storeAlone(flags: PubFlags): Source {
  const { store } = flags;
  if (store === undefined || topicsOf(flags).length > 0 || (flags.property ?? flags.repeat) !== undefined)
    throw new Failure('pub needs a message: one of -m, -f, -l, -s, -n and --json');
  // A mistyped folder would be made, and pass for a queue that has been delivered.
  if (!existsSync(store)) throw new Failure(`there is no store in ${store}, and no message to put in a new one`);
  return { batches: () => [], rest: unread };
}

function lines(topic: string, options: Outgoing['options'], { text }: PubFlags): Source {
  return {
    async *batches(sender) {
      let line = 0;
      for await (const payloads of inputLines(text)) {
        const batch: Outgoing[] = [];
        for (const payload of payloads) {
          line++;
          if (options.utf8 && !isUtf8(payload)) sender.refuse(line, NOT_UTF8);
          else batch.push({ topic, payload, options });
        }
        yield batch;
      }
    },
    rest: unread,
  };
}

/** As in `mosquitto_pub`, the delay counts from the delivery of the last one. */
function repeats(message: Outgoing, { repeat = 1, repeatDelay = 0 }: PubFlags): Source {
  let taken = 0;
  return {
    async *batches(sender) {
      for (;;) {
        yield [message];
        if (++taken === repeat) return;
        await sender.flush();
        if (repeatDelay > 0) await sleep(repeatDelay * 1000);
      }
    },
    rest: () => (repeat === 1 ? unread() : `it got to ${numeral(taken)} of ${numeral(repeat)} repeats`),
  };
}
