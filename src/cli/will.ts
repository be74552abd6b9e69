/** The flags for the message that the broker publishes if the command vanishes. */
import type { Command } from 'commander';
import type { ClientOptions, QoS } from '../index.js';
import { Failure } from './failure.js';
import { checkText, filled, wholeNumber } from './flags.js';

export interface WillFlags {
  willTopic?: string;
  willPayload?: string;
  willQos?: QoS;
  willRetain?: boolean;
}

export function addWillFlags(command: Command): Command {
  return command
    .optionsGroup('The will:')
    .option('--will-topic <topic>', 'where the broker publishes it if the connection is lost', filled)
    .option('--will-payload <text>', 'its text (default: none)')
    .option('--will-qos <qos>', '0, 1 or 2 (default: 0)', wholeNumber(0, 2))
    .option('--will-retain', 'have the broker keep it for later subscribers');
}

export function willOf({ willTopic, willPayload, willQos, willRetain }: WillFlags): ClientOptions['will'] {
  if (willTopic === undefined) {
    const given = Object.entries({ payload: willPayload, qos: willQos, retain: willRetain });
    const stray = given.find(([, value]) => value !== undefined);
    if (stray) throw new Failure(`--will-${stray[0]} needs --will-topic`);
    return undefined;
  }
  checkText('--will-payload', willPayload ?? '');
  return { topic: willTopic, payload: willPayload ?? '', qos: willQos ?? 0, retain: willRetain };
}
