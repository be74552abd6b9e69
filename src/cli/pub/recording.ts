/** Reads back what `sub --json` has printed. */
import { quoted } from '../../base/text.js';
import { COMMAND_ADVICE } from '../advice.js';
import { Failure } from '../failure.js';
import { linesOf, type Chunks } from '../input.js';
import { qosOf } from '../target.js';
import { plainText } from '../text.js';
import type { PubFlags } from './flags.js';
import type { Outgoing, Sender } from './outgoing.js';

type Fields = Partial<Record<string, unknown>>;

/** Room for the largest payload in Base64. */
const MOST_LINE_BYTES = 384 * 1024 * 1024;
/** With QoS 2 messages on this many topics under way, playing waits for them. */
const MOST_TOPICS = 10_000;
/** The client checks the values of these. */
const OPTIONS = ['retain', 'contentType', 'utf8', 'responseTopic', 'messageExpirySeconds', 'userProperties'];
const FIELDS = [
  'time',
  'topic',
  'qos',
  'payload',
  'payloadBase64',
  'correlationData',
  'correlationDataBase64',
  ...OPTIONS,
];

export async function* playBack(input: Chunks, flags: PubFlags, sender: Sender): AsyncGenerator<Outgoing[], undefined> {
  // A broker may pass a QoS 2 message on only at the end of its exchange, so a later one at a lower QoS would overtake it.
  const topicsAtQos2 = new Set<string>();
  let line = 0;
  for await (const lines of linesOf(plainText(input, 'Save the input as UTF-8'), MOST_LINE_BYTES)) {
    let batch: Outgoing[] = [];
    for (const bytes of lines) {
      const message = read(bytes, ++line, flags, sender);
      if (!message) continue;
      const { topic, options } = message;
      if ((options.qos < 2 && topicsAtQos2.has(topic)) || topicsAtQos2.size === MOST_TOPICS) {
        yield batch;
        batch = [];
        await sender.flush();
        topicsAtQos2.clear();
      }
      // With a store, reading goes on through an outage.
      if (options.qos === 2 && flags.store === undefined) topicsAtQos2.add(topic);
      batch.push(message);
    }
    yield batch;
  }
}

function read(bytes: Buffer, line: number, flags: PubFlags, sender: Sender): Outgoing | undefined {
  // This also removes the byte-order mark of a second file that was joined on.
  const text = bytes.toString().trim();
  try {
    return text === '' ? undefined : messageIn(fieldsIn(text), line, flags);
  } catch (thrown) {
    sender.refuse(line, (thrown as Failure).message);
    return undefined;
  }
}

function fieldsIn(text: string): Fields {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw new Failure(`it is not JSON. ${COMMAND_ADVICE.compactJson}`);
  }
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw new Failure(`it is no object. ${COMMAND_ADVICE.compactJson}`);
  }
  // A misspelt "retain" must not give a message that lacks it.
  const unknown = Object.keys(value).find((name) => !FIELDS.includes(name));
  if (unknown !== undefined) throw new Failure(`${quoted(unknown)} is no field of sub --json`);
  return value;
}

function messageIn(fields: Fields, line: number, flags: PubFlags): Outgoing {
  const { topic, qos = qosOf(flags) } = fields;
  if (typeof topic !== 'string') throw new Failure('it needs a topic, as a string');
  if (qos !== 0 && qos !== 1 && qos !== 2) throw new Failure('qos must be 0, 1 or 2');
  const payload = bytesIn(fields, 'payload');
  // An empty one in its place could delete a retained message.
  if (!payload) throw new Failure('it needs a payload or payloadBase64');
  const options: Outgoing['options'] = {
    ...(Object.fromEntries(OPTIONS.map((name) => [name, fields[name]])) as Partial<Outgoing['options']>),
    qos: flags.qos ?? qos,
    correlationData: bytesIn(fields, 'correlationData'),
  };
  return { topic, payload, options, line };
}

/** `Buffer.from` would skip or replace what it cannot read. */
function bytesIn(fields: Fields, name: string): Buffer | undefined {
  const [text, base64] = [fields[name], fields[`${name}Base64`]];
  if (text !== undefined && base64 !== undefined) throw new Failure(`it has both ${name} and ${name}Base64`);
  if (base64 !== undefined) {
    const bytes = Buffer.from(typeof base64 === 'string' ? base64 : '', 'base64');
    if (bytes.toString('base64') === base64) return bytes;
    throw new Failure(`${name}Base64 is not padded Base64`);
  }
  if (text === undefined) return undefined;
  if (typeof text !== 'string') throw new Failure(`${name} must be a string`);
  if (/\p{Cs}/u.test(text)) throw new Failure(`${name} holds half of a surrogate pair, which UTF-8 cannot carry`);
  return Buffer.from(text);
}
