import { InvalidArgumentError, Option, type Command } from 'commander';
import { addClientFlags, filled, repeated, seconds, wholeNumber, type ClientFlags } from '../flags.js';
import { addFormatFlags, type FormatFlags } from '../format.js';
import { addWillFlags, type WillFlags } from '../will.js';

export interface SubFlags extends ClientFlags, WillFlags, FormatFlags {
  filterOut?: string[];
  count?: number;
  /** Leaves out retained messages. */
  R?: boolean;
  retainedOnly?: boolean;
  retainAsPublished?: boolean;
  removeRetained?: boolean;
}

export function addSubFlags(command: Command): Command {
  command
    .optionsGroup('The messages:')
    .option('-t, --topic <filter>', 'what to subscribe to; may be repeated', repeated)
    .option('-T, --filter-out <filter>', 'leave out the topics that match; may be repeated', filters);
  addFormatFlags(command)
    .option('-R', 'leave out retained messages')
    .addOption(new Option('--retained-only', 'end at the first message that is not a retained one').conflicts('R'))
    .option('--retain-as-published', "keep the publisher's retain flag on live messages")
    // A later run would clear, from the store, whatever is retained by then.
    .addOption(new Option('--remove-retained', 'clear each retained message at the broker').conflicts('store'))
    .option('-C, --count <messages>', 'end after this many', wholeNumber(1))
    .option('-W, --timeout <seconds>', 'end after this long, with status 27', seconds);
  return addClientFlags(addWillFlags(command));
}

/** No broker checks these, and one that matches nothing would protect nothing from `--remove-retained`. */
function filters(filter: string, earlier: string[] | undefined): string[] {
  if (!/[^/][+#]|\+[^/]|#./s.test(filled(filter))) return repeated(filter, earlier);
  throw new InvalidArgumentError('A + must be a whole level, and a # the whole last level');
}
