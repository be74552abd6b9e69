import { Option, type Command } from 'commander';
import { addLoginFlags, filled, once, repeated, wholeNumber, type LoginFlags } from '../flags.js';

export interface BridgeFlags extends LoginFlags {
  from: string[];
  to: string[];
  out?: string[];
  in?: string[];
  prefix?: string;
  store?: string;
  sessionExpiry?: number;
}

export function bridgeFlags(command: Command): Command {
  const urls = (flags: string, words: string): Option =>
    new Option(flags, words).argParser(filledAndRepeated).makeOptionMandatory();
  command
    .optionsGroup('The brokers:')
    .addOption(urls('--from <url>', 'the near one, with any login in the URL; repeat it to fail over'))
    .addOption(urls('--to <url>', 'the far one; repeat it to fail over'))
    .optionsGroup('The messages:')
    .option('--out <filter>', 'carry these from --from to --to; may be repeated', filledAndRepeated)
    .option('--in <filter>', 'carry these back; may be repeated', filledAndRepeated)
    .option('--prefix <levels>', 'what topics start with at --to, such as site-7/', filledOnce('--prefix'))
    .option('--store <dir>', 'keep what goes out on disk until --to has it', filledOnce('--store'))
    .option(
      '-x, --session-expiry <seconds>',
      'how long the brokers queue for it (default: for ever)',
      wholeNumber(1, 0xffff_ffff),
    );
  addLoginFlags(command);
  for (const option of command.options) {
    if (option.long === '--id') option.description = 'the client id at both brokers (required)';
  }
  return command.addHelpText('after', '\n-u, -P, -V, --proxy and the TLS flags apply to --to.');
}

function filledAndRepeated(value: string, earlier: string[] | undefined): string[] {
  return repeated(filled(value), earlier);
}

function filledOnce(flag: string): (value: string, earlier: string | undefined) => string {
  return (value, earlier) => once(flag)(filled(value), earlier);
}
