/** `-D publish NAME VALUE`: the MQTT 5 properties of a message, as Mosquitto's clients take them. */
import type { Command, InvalidArgumentError } from 'commander';
import { ADVICE } from '../base/advice.js';
import { quoted } from '../base/text.js';
import { MqttError, type MqttClient } from '../index.js';
import { Failure } from './failure.js';
import { checkText, wholeNumber, type LoginFlags } from './flags.js';

export interface Properties {
  contentType?: string | undefined;
  correlationData?: Buffer | undefined;
  messageExpirySeconds?: number | undefined;
  utf8?: boolean | undefined;
  responseTopic?: string | undefined;
  userProperties?: [string, string][] | undefined;
}

export interface PropertyFlags {
  property?: Properties;
}

const FLAGS = ['-D', '--property'];
const USER_PROPERTY = 'user-property';
/** No argument of a program can hold this character. */
const JOINT = '\0';

const READERS = new Map<string, (value: string) => Properties>([
  ['content-type', (value) => ({ contentType: value })],
  ['correlation-data', (value) => ({ correlationData: Buffer.from(value) })],
  ['message-expiry-interval', (value) => ({ messageExpirySeconds: wholeNumber(0, 0xffff_ffff)(value) })],
  ['payload-format-indicator', (value) => ({ utf8: wholeNumber(0, 1)(value) === 1 })],
  ['response-topic', (value) => ({ responseTopic: value })],
  // An alias ends at the broker, and the client picks its own.
  ['topic-alias', (value) => (wholeNumber(1, 65_535)(value), {})],
]);
const NAMES = [...READERS.keys(), USER_PROPERTY].join(', ');

export function addPropertyFlag(command: Command): Command {
  return command.option(`${FLAGS.join(', ')} <publish name value>`, `set one of ${NAMES}; may be repeated`, add);
}

/** Makes one argument of the words after each `-D`. Commander's own lists end at a value that starts with a dash. */
export function withJoinedProperties({ options }: Command, args: string[]): string[] {
  const withValue = options.filter(({ required }) => required).flatMap(({ short, long }) => [short, long]);
  const rest = [...args];
  const joined: string[] = [];
  for (let word = rest.shift(); word !== undefined; word = rest.shift()) {
    joined.push(word);
    if (rest.length === 0 || !withValue.includes(word)) continue;
    const propertyWords = rest.at(1)?.toLowerCase() === USER_PROPERTY ? 4 : 3;
    joined.push(rest.splice(0, FLAGS.includes(word) ? propertyWords : 1).join(JOINT));
  }
  return joined;
}

export function propertiesOf({ property, protocolVersion }: PropertyFlags & LoginFlags): Properties {
  if (property && protocolVersion === 4) throw new Failure('-D needs MQTT 5, so it cannot go with -V mqttv311');
  return property ?? {};
}

/** The client refuses other properties on MQTT 3.1.1. These two it would leave out without a word. */
export function lostOnMqtt311({ messageExpirySeconds, utf8 }: Properties, client: MqttClient): MqttError | undefined {
  if ((messageExpirySeconds === undefined && !utf8) || client.connection?.protocolVersion !== 4) return undefined;
  const words = `MQTT 3.1.1 has no ${utf8 ? 'payload format' : 'message expiry'}: ${ADVICE.withoutMqtt5}`;
  return new MqttError('unsupported', words, { delivery: 'not-sent' });
}

function add(joined: string, earlier: Properties = {}): Properties {
  const [packet, given = '', ...values] = joined.split(JOINT);
  const name = given.toLowerCase();
  if (packet.toLowerCase() !== 'publish' || values.length < (name === USER_PROPERTY ? 2 : 1)) {
    throw new Failure(`-D takes only publish NAME VALUE, or publish ${USER_PROPERTY} NAME VALUE`);
  }
  checkText('-D', joined);
  const [first, second] = values;
  if (name === USER_PROPERTY)
    return { ...earlier, userProperties: [...(earlier.userProperties ?? []), [first, second]] };

  const added = read(name, first);
  if (Object.keys(added).some((key) => key in earlier)) throw new Failure(`-D publish ${name} may be given only once`);
  return { ...earlier, ...added };
}

function read(name: string, value: string): Properties {
  const reader = READERS.get(name);
  if (!reader) throw new Failure(`-D publish has no ${quoted(name)}. It has ${NAMES}`);
  try {
    return reader(value);
  } catch (thrown) {
    throw new Failure(`-D publish ${name} cannot be ${quoted(value)}. ${(thrown as InvalidArgumentError).message}`);
  }
}
