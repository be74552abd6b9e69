/** How `sub` and `request` print a message. */
import { Option, type Command } from 'commander';
import { printable } from '../base/text.js';
import type { Message } from '../index.js';
import { jsonLine } from './json.js';

export interface FormatFlags {
  verbose?: boolean;
  json?: boolean;
  /** No line feed. */
  N?: boolean;
}

export type Format = (message: Message) => string | Uint8Array;

const LINE_FEED = Buffer.from('\n');

export function addFormatFlags(command: Command): Command {
  return command
    .option('-v, --verbose', 'print the topic before each payload')
    .option('-N', 'print no line feed after a payload')
    .addOption(new Option('--json', 'print each message as a JSON object on a line').conflicts('N'));
}

/** Without `--json`, byte for byte what `mosquitto_sub` prints, but for the escapes in a topic that is not printable. */
export function formatOf({ verbose, json, N }: FormatFlags): Format {
  if (json) return asJson;
  const newline = !N;
  const end = newline ? [LINE_FEED] : [];
  return ({ topic, payload }) => {
    if (payload.length === 0) return verbose && newline ? `${printable(topic)} (null)\n` : '';
    return Buffer.concat(verbose ? [Buffer.from(`${printable(topic)} `), payload, ...end] : [payload, ...end]);
  };
}

/** `pub/recording.ts` reads this back. */
function asJson(message: Message): string | Uint8Array {
  const { topic, qos, retain, contentType, responseTopic, messageExpirySeconds, userProperties } = message;
  const fields = {
    time: new Date().toISOString(),
    topic,
    qos,
    retain,
    payload: message.payload,
    contentType,
    utf8: message.utf8 || undefined,
    responseTopic,
    correlationData: message.correlationData,
    messageExpirySeconds,
    userProperties: userProperties.length > 0 ? userProperties : undefined,
  };
  return jsonLine(fields);
}
