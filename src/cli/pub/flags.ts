import { InvalidArgumentError, Option, type Command } from 'commander';
import { addClientFlags, MOST_SECONDS, seconds, wholeNumber, type ClientFlags } from '../flags.js';
import { addPayloadFlags, type PayloadFlags } from '../payload.js';
import { addPropertyFlag } from '../properties.js';
import { addWillFlags, type WillFlags } from '../will.js';

export interface PubFlags extends ClientFlags, WillFlags, PayloadFlags {
  stdinLine?: boolean;
  json?: boolean;
  retain?: boolean;
  repeat?: number;
  repeatDelay?: number;
}

export function addPubFlags(command: Command): Command {
  const lines = new Option('-l, --stdin-line', 'send each line of the input as a message');
  const json = new Option('--json', 'send what sub --json recorded, from -f or the input');
  const repeat = new Option('--repeat <count>', 'send it this many times, each when the last is delivered');
  addPayloadFlags(command.optionsGroup('The message:'), lines)
    .addOption(json.conflicts(['message', 'nullMessage', 'stdinFile', 'topic', 'retain', 'property', 'repeat']))
    .option('-r, --retain', 'have the broker keep it for later subscribers')
    .addOption(repeat.argParser(wholeNumber(1)).conflicts('stdinLine'))
    .option('--repeat-delay <seconds>', 'wait this long in between, such as 0.5', delay);
  return addClientFlags(addWillFlags(addPropertyFlag(command)))
    .option('-W, --timeout <seconds>', 'give up after this long, with status 27', seconds)
    .addHelpText('after', '\nWith --store and no message, it delivers what the store holds.');
}

/** Whether it reads line after line, for as long as they come. */
export function readsLines({ stdinLine, json }: PubFlags): boolean {
  return (stdinLine ?? json) === true;
}

function delay(text: string): number {
  if (/^(\d+\.?\d*|\.\d+)$/.test(text.trim()) && Number(text) <= MOST_SECONDS) return Number(text);
  throw new InvalidArgumentError(`Give seconds from 0 to ${MOST_SECONDS}, such as 0.5`);
}
