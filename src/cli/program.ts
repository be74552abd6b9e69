/** The list of commands, and the one place where a failure becomes a line and an exit status. */
import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { bridgeCommand } from './bridge/bridge.js';
import { addBrokerFlags, broker, type BrokerFlags } from './broker.js';
import { doctor } from './doctor/doctor.js';
import { addDoctorFlags, type DoctorFlags } from './doctor/flags.js';
import { Failure, messageOf } from './failure.js';
import { Output } from './output.js';
import { withJoinedProperties } from './properties.js';
import { addPubFlags } from './pub/flags.js';
import { pub } from './pub/pub.js';
import { addQueueFlags, queue, type QueueFlags } from './queue.js';
import { addRequestFlags, type RequestFlags } from './request/flags.js';
import { request } from './request/request.js';
import { addSubFlags, type SubFlags } from './sub/flags.js';
import { sub } from './sub/sub.js';
import { sayLast } from './terminal.js';

/** Resolves with the exit status, and never rejects. */
export async function run(args: string[]): Promise<number> {
  const output = new Output();
  let status = 0;
  try {
    const program = programOf(output, (ended) => (status = ended));
    const command = program.commands.find((each) => each.name() === args.at(0));
    await program.parseAsync(command ? withJoinedProperties(command, args) : withoutFalseHelp(args), { from: 'user' });
  } catch (thrown) {
    status = explain(thrown);
  }
  try {
    await output.end();
  } catch (thrown) {
    status = explain(thrown);
  }
  return status;
}

/** Before a command, `-h` asks for help. Someone who means a host must not get the help and a status of 0. */
function withoutFalseHelp(args: string[]): string[] {
  const first = args.at(0);
  if (first === undefined) return args;
  // Alone, an unknown command is reported, with the one that it resembles.
  if (!first.startsWith('-')) return [first];
  if (args.length > 1 && args.includes('-h'))
    throw new Failure('the command comes first, as in: pub -h HOST (see --help)');
  return args;
}

function explain(thrown: unknown): number {
  if (!(thrown instanceof CommanderError)) {
    sayLast(messageOf(thrown));
    return thrown instanceof Failure ? thrown.status : 1;
  }
  if (thrown.exitCode === 0 || thrown.code === 'commander.help') return thrown.exitCode;
  // A password may be joined to an unknown flag, or be in a URL that stands where a command should.
  const words = thrown.message
    .replace(/^error: /, '')
    .replace(/^(unknown option '(?:--[^=']*|-[^-])).*'/, "$1'")
    .replace(/:\/\/.*'/, "://...'");
  const hint = thrown.code === 'commander.excessArguments' ? ' A value with spaces needs quotes' : '';
  sayLast(`${words}${hint}${/argument '.*' is invalid|\?\)$/s.test(words) ? '' : ' (see --help)'}`);
  return thrown.exitCode;
}

function programOf(output: Output, setStatus: (status: number) => void): Command {
  const { version } = createRequire(import.meta.url)('holdfast-mqtt/package.json') as { version: string };
  const program = new Command('holdfast-mqtt')
    .description('Publish and subscribe over MQTT, through outages.')
    .exitOverride()
    .configureOutput({ writeOut: (text) => void output.write(text), outputError: () => undefined })
    .enablePositionalOptions()
    .helpOption('-h, --help', 'show this help')
    .helpCommand(false)
    .version(version, '--version', 'show the version');
  // In a command, -h is the host.
  const command = (name: string, summary: string): Command =>
    program.command(name).description(summary).helpOption('--help', 'show this help');

  addPubFlags(command('pub', 'publish a message, each line of the input, or a recording')).action(pub);
  addSubFlags(command('sub', 'subscribe, and print what comes')).action((flags: SubFlags) => sub(flags, output));
  addRequestFlags(command('request', 'publish a message, and print its reply')).action((flags: RequestFlags) =>
    request(flags, output),
  );
  bridgeCommand(command('bridge', 'carry messages between two brokers, through outages'));
  addDoctorFlags(command('doctor', 'try a broker step by step, and say what is wrong')).action(
    async (url: string, flags: DoctorFlags) => setStatus(await doctor(url, flags, output)),
  );
  addQueueFlags(command('queue', 'show what a store holds')).action(async (directory: string, flags: QueueFlags) =>
    setStatus(await queue(directory, flags, output)),
  );
  addBrokerFlags(command('broker', 'run a small broker for development')).action((flags: BrokerFlags) =>
    broker(flags, output),
  );
  command('help', "show a command's flags")
    .argument('[command]')
    .action((name: string | undefined) => {
      const asked = name === undefined ? program : program.commands.find((each) => each.name() === name);
      if (!asked) throw new Failure(`unknown command '${name ?? ''}' (see --help)`);
      asked.outputHelp();
    });
  return program;
}
