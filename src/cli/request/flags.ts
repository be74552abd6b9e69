import type { Command } from 'commander';
import { addLoginFlags, addSessionFlags, once, seconds, type ClientFlags } from '../flags.js';
import { addFormatFlags, type FormatFlags } from '../format.js';
import { addPayloadFlags, type PayloadFlags } from '../payload.js';
import { addPropertyFlag } from '../properties.js';
import { addWillFlags, type WillFlags } from '../will.js';

export interface RequestFlags extends ClientFlags, WillFlags, PayloadFlags, FormatFlags {
  responseTopic?: string;
  timeout: number;
}

export function addRequestFlags(command: Command): Command {
  addPropertyFlag(addPayloadFlags(command.optionsGroup('The request:')))
    .optionsGroup('The reply:')
    .option('-e, --response-topic <topic>', 'where it comes (default on MQTT 5: replies/<client id>)', once('-e'));
  addFormatFlags(command)
    .option('-R', 'has no effect: a retained message is never a reply')
    .option('-W, --timeout <seconds>', 'give up after this long, with status 27', seconds, 30);
  return addLoginFlags(addSessionFlags(addWillFlags(command), '0'));
}
