/** The flags that several commands share, and the readers of their values. */
import { InvalidArgumentError, Option, type Command } from 'commander';
import type { QoS } from '../index.js';
import { Failure } from './failure.js';

export interface TlsFlags {
  cafile?: string;
  cert?: string;
  key?: string;
}

export interface LoginFlags extends TlsFlags {
  id?: string;
  username?: string;
  pw?: string;
  keepalive: number;
  protocolVersion?: 4 | 5;
  insecure?: boolean;
  proxy?: string;
  debug?: boolean;
}

export interface ClientFlags extends LoginFlags {
  host?: string;
  port?: number;
  url?: string;
  broker?: string[];
  topic?: string[];
  qos?: QoS;
  disableCleanSession?: boolean;
  sessionExpiry?: number;
  store?: string;
  timeout?: number;
}

const NEVER_EXPIRES = 0xffff_ffff;
/** The longest that a timer can run: nearly 25 days. */
export const MOST_SECONDS = 2_147_483;

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : NaN;
    if (value >= min && value <= max) return value;
    const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
    throw new InvalidArgumentError(`Give a whole number ${range}`);
  };
}

export const seconds = wholeNumber(1, MOST_SECONDS);

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** For a flag whose second use would silently discard the first. */
export function once(flag: string): (value: string, earlier: string | undefined) => string {
  return (value, earlier) => {
    if (earlier !== undefined) throw new Failure(`${flag} may be given only once`);
    return value;
  };
}

/** An empty value is mostly a shell variable that was never set. */
export function filled(text: string): string {
  if (text.trim() === '') throw new InvalidArgumentError('It is empty');
  return text;
}

/** Node has by now replaced any bytes of an argument that were not UTF-8. */
export function checkText(flag: string, text: string, cure?: string): void {
  if (text.includes('\ufffd')) throw new Failure(`${flag} takes only UTF-8 text${cure ? `. ${cure}` : ''}`);
}

function sessionExpiry(text: string): number {
  return text === '-1' || text === '∞' ? NEVER_EXPIRES : wholeNumber(0, NEVER_EXPIRES)(text);
}

function protocolVersion(text: string): 4 | 5 {
  if (text === 'mqttv5' || text === '5') return 5;
  if (text === 'mqttv311' || text === '311') return 4;
  throw new InvalidArgumentError('Give mqttv5 or mqttv311');
}

export function addLoginFlags(command: Command): Command {
  return command
    .optionsGroup('Logging in:')
    .option('-i, --id <id>', 'the client id (default: a random one)', filled)
    .option('-u, --username <name>', 'the user name')
    .option('-P, --pw <password>', 'the password')
    .option('-k, --keepalive <seconds>', 'the keep-alive; 0 turns it off', wholeNumber(0, 65_535), 60)
    .option('-V, --protocol-version <version>', 'mqttv5 or mqttv311 (default: 5 if the broker has it)', protocolVersion)
    .option('--cafile <file>', 'trust the authorities in this file, and no others', filled)
    .option('--cert <file>', "the client's certificate", filled)
    .option('--key <file>', 'its private key', filled)
    .option('--insecure', "accept a trusted certificate that is not for the broker's name")
    .optionsGroup('Options:')
    .option('--proxy <url>', 'connect through this http, https, socks5 or socks5h proxy', once('--proxy'))
    .option('-d, --debug', 'log each step and packet on stderr');
}

export function addClientFlags(command: Command): Command {
  const store = 'keep the queue and the session state on disk; needs -i, implies -c';
  addSessionFlags(command, '0, or 1 with --store').option('--store <dir>', store, filled);
  return addLoginFlags(command);
}

/** Where to connect, and with what QoS and session. */
export function addSessionFlags(command: Command, defaultQos: string): Command {
  const url = new Option('-L, --url <url>', 'mqtt[s]://[user[:password]@]host[:port]/topic');
  const broker = new Option('--broker <url>', 'an mqtt, mqtts, ws, wss or unix URL; repeat it to fail over');
  return command
    .optionsGroup('The broker:')
    .option('-h, --host <host>', 'its name or address (default: localhost)', filled)
    .option('-p, --port <port>', 'its port (default: 1883, or 8883 with TLS)', wholeNumber(1, 65_535))
    .addOption(url.argParser(once('-L')).conflicts(['host', 'port']))
    .addOption(broker.argParser(repeated).conflicts(['host', 'port', 'url']))
    .optionsGroup('Delivery:')
    .option('-q, --qos <qos>', `0, 1 or 2 (default: ${defaultQos})`, wholeNumber(0, 2))
    .option('-c, --disable-clean-session', 'resume the session of -i, and leave it on the broker')
    .option(
      '-x, --session-expiry <seconds>',
      'how long the broker keeps it (default with -c: for ever)',
      sessionExpiry,
    );
}
