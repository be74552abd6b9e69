/** The flags that give `pub` and `request` a single message. */
import { isUtf8 } from 'node:buffer';
import { Option, type Command } from 'commander';
import { Failure } from './failure.js';
import { checkText, once, repeated } from './flags.js';
import { fileInput, MOST_PAYLOAD_BYTES, readWhole, standardInput, type Chunks } from './input.js';
import type { PropertyFlags } from './properties.js';
import { plainText } from './text.js';

export interface PayloadFlags extends PropertyFlags {
  message?: string;
  file?: string;
  stdinFile?: boolean;
  nullMessage?: boolean;
  text?: boolean;
}

export const NOT_UTF8 = 'the payload is not UTF-8, which payload-format-indicator 1 says that it is';

/** `more` are further sources. Each source excludes the others. */
export function addPayloadFlags(command: Command, ...more: Option[]): Command {
  const sources = [
    new Option('-m, --message <text>', 'send this text').argParser(once('-m')),
    new Option('-f, --file <file>', 'send this file as one message').argParser(once('-f')),
    ...more,
    new Option('-s, --stdin-file', 'send the whole input as one message'),
    new Option('-n, --null-message', 'send an empty message'),
  ];
  const names = sources.map((source) => source.attributeName());
  command.option('-t, --topic <topic>', 'where to publish', repeated);
  for (const source of sources)
    command.addOption(source.conflicts(names.filter((name) => name !== source.attributeName())));
  return command.option('--text', 'read a file or the input as text: UTF-16 becomes UTF-8, CR LF becomes LF');
}

export function hasPayload({ message, file, stdinFile, nullMessage }: PayloadFlags): boolean {
  return (message ?? file ?? stdinFile ?? nullMessage) !== undefined;
}

export async function readPayload(flags: PayloadFlags): Promise<Buffer> {
  const payload = await bytesOf(flags);
  if (flags.property?.utf8 && !isUtf8(payload)) throw new Failure(NOT_UTF8);
  return payload;
}

async function bytesOf({ message = '', file, stdinFile, text }: PayloadFlags): Promise<Buffer> {
  const read = (input: Chunks, name: string): Promise<Buffer> =>
    readWhole(text ? plainText(input) : input, name, MOST_PAYLOAD_BYTES);
  if (file !== undefined) return read(fileInput('-f', file), `-f ${file}`);
  if (stdinFile) {
    const payload = await read(standardInput(), 'the input');
    // With -r, a failed command earlier in the pipe would otherwise delete the retained message.
    if (payload.length === 0) throw new Failure('the input is empty. To send an empty message, use -n');
    return payload;
  }
  checkText('-m', message, 'Send other bytes with -f or -s');
  return Buffer.from(message);
}
