import type { Message } from '../../index.js';
import { bytesField } from '../json.js';

export interface FormatFlags {
  verbose?: boolean;
  json?: boolean;
  /** False with `-N`. */
  newline: boolean;
}

export type Format = (message: Message) => string | Uint8Array;

const LINE_FEED = Buffer.from('\n');

/** Without `--json`, byte for byte what `mosquitto_sub` prints. */
export function formatOf({ verbose, json, newline }: FormatFlags): Format {
  if (json) return asJson;
  const end = newline ? [LINE_FEED] : [];
  return ({ topic, payload }) => {
    if (payload.length === 0) return verbose && newline ? `${topic} (null)\n` : '';
    return Buffer.concat(verbose ? [Buffer.from(`${topic} `), payload, ...end] : [payload, ...end]);
  };
}

function asJson(message: Message): string {
  const { topic, qos, retain, contentType, responseTopic, messageExpirySeconds, userProperties } = message;
  const fields = {
    time: new Date().toISOString(),
    topic,
    qos,
    retain,
    ...bytesField('payload', message.payload),
    contentType,
    utf8: message.utf8 || undefined,
    responseTopic,
    ...bytesField('correlationData', message.correlationData),
    messageExpirySeconds,
    userProperties: userProperties.length > 0 ? userProperties : undefined,
  };
  return `${JSON.stringify(fields)}\n`;
}
