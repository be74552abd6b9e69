import { Option, type Command } from 'commander';
import { COMMAND_ADVICE } from '../advice.js';
import { Failure } from '../failure.js';
import { addLoginFlags, checkText, filled, once, seconds, type LoginFlags } from '../flags.js';

export interface DoctorFlags extends LoginFlags {
  topic: string;
  timeout: number;
  receive?: string;
  message?: string;
  senderUsername?: string;
  senderPw?: string;
  senderId?: string;
  senderCert?: string;
  senderKey?: string;
  takeOver?: boolean;
}

const OF_RECEIVE = [
  'message',
  'senderUsername',
  'senderPw',
  'senderId',
  'senderCert',
  'senderKey',
  'takeOver',
] as const;

export function addDoctorFlags(command: Command): Command {
  const receive = new Option('--receive <topic>', 'check that this login gets what a second one sends to this topic');
  return addLoginFlags(command.argument('<url>', 'an mqtt, mqtts, ws, wss or unix URL, or host[:port]'))
    .option('-t, --topic <topic>', 'make the round trip under this topic', filled, 'holdfast-mqtt/doctor')
    .option('-W, --timeout <seconds>', 'how long to wait to connect, and again for the round trip', seconds, 10)
    .optionsGroup('In place of the round trip:')
    .addOption(receive.argParser(filled).conflicts('topic'))
    .option('-m, --message <text>', 'what to send there; every subscriber gets it, a real device too', once('-m'))
    .option('--sender-username <name>', "the second login's user name (default: none)")
    .option('--sender-pw <password>', 'its password')
    .option('--sender-id <id>', 'its client id (default: a random one)', filled)
    .option('--sender-cert <file>', 'its certificate (default: that of --cert)', filled)
    .option('--sender-key <file>', 'its private key', filled)
    .option('--take-over', 'allow -i and --sender-id, which disconnect a client that has that id');
}

/** Refuses, before anything connects, what would disturb a device that is at work. */
export function checkFlags(flags: DoctorFlags): void {
  const { receive, message, id, senderId } = flags;
  if (/[+#]/.test(flags.topic)) throw new Failure('doctor publishes under -t, so it cannot hold + or #');
  if (receive === undefined) {
    if (OF_RECEIVE.every((name) => flags[name] === undefined)) return;
    throw new Failure('-m, --take-over and the flags of the sender need --receive');
  }
  if (/[+#]|^\$share\//.test(receive)) throw new Failure('--receive takes one exact topic, with no +, # or $share');
  if (message === undefined) {
    throw new Failure(
      `--receive publishes to that topic, where a real device may act on it. ${COMMAND_ADVICE.harmlessMessage}`,
    );
  }
  checkText('-m', message);
  if ((id ?? senderId) !== undefined && !flags.takeOver) {
    const { leaveOutId, takeOver } = COMMAND_ADVICE;
    throw new Failure(
      `the broker would disconnect a running client that has this client id. ${leaveOutId}. ${takeOver}`,
    );
  }
  if (id !== undefined && id === senderId) throw new Failure('-i and --sender-id must differ');
}

/** The flags of the second login, under the names of the first. */
export function senderFlags(flags: DoctorFlags): DoctorFlags {
  const { senderUsername, senderPw, senderId, senderCert, senderKey } = flags;
  const identity = (senderCert ?? senderKey) === undefined ? {} : { cert: senderCert, key: senderKey };
  return { ...flags, ...identity, username: senderUsername, pw: senderPw, id: senderId };
}

/** Words about the second login name its own flags. */
export function inSenderFlags(words: string): string {
  const names: Record<string, string> = { '-u': 'username', '-P': 'pw', '-i': 'id', '--cert': 'cert', '--key': 'key' };
  return words.replace(/(?<![\w-])(-[uPi]|--cert|--key)(?![\w-])/g, (flag) => `--sender-${names[flag]}`);
}
