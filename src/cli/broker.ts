import { once } from 'node:events';
import type { Command } from 'commander';
import type { BrokerLogger } from '../testing/index.js';
import { Failure, messageOf } from './failure.js';
import { filled, wholeNumber, type TlsFlags } from './flags.js';
import type { Output } from './output.js';
import { Stop } from './stop.js';
import { say } from './terminal.js';
import { readTlsFiles } from './tls-files.js';

export interface BrokerFlags extends TlsFlags {
  host: string;
  port?: number;
  wsPort?: number;
  auth?: string;
  verbose?: boolean;
}

const LOOPBACK = /^(127\.[\d.]+|\[?::1\]?|localhost)$/i;

export function addBrokerFlags(command: Command): Command {
  const port = wholeNumber(0, 65_535);
  return command
    .option('-p, --port <port>', 'the MQTT port; 0 is any free one (default: 1883, or 8883 with TLS)', port)
    .option('--ws-port <port>', 'the WebSocket port (default: any free one)', port)
    .option('--host <address>', 'the address to listen on', filled, '127.0.0.1')
    .option('--auth <file>', 'users and rules (default: everyone may do everything)', filled)
    .option('--cert <file>', "the broker's certificate, which turns on TLS", filled)
    .option('--key <file>', 'its private key', filled)
    .option('--cafile <file>', 'ask clients for a certificate from these authorities', filled)
    .option('-v, --verbose', 'log what clients do');
}

export async function broker(flags: BrokerFlags, output: Output): Promise<void> {
  const { host, wsPort, auth } = flags;
  const { ca, cert, key } = await readTlsFiles(flags);
  const tls = cert === undefined || key === undefined ? undefined : { ca, cert, key };
  if (ca !== undefined && !tls) throw new Failure("--cafile needs the broker's own --cert and --key");
  const port = flags.port ?? (tls ? 8883 : 1883);
  if (port !== 0 && port === wsPort) throw new Failure('--port and --ws-port must differ');

  const { startBroker } = await import('../testing/index.js');
  const stop = new Stop();
  const running = await startBroker({ host, port, wsPort, auth, tls, logger: loggerFor(flags) }).catch(
    (thrown: unknown) => {
      throw new Failure(
        messageOf(thrown).replace(
          /leave (port|wsPort) out/,
          (_all, name) => `give ${name === 'port' ? '--port' : '--ws-port'} 0`,
        ),
      );
    },
  );
  output.line(running.url);
  output.line(running.wsUrl);
  const isOpenToAll = auth === undefined && ca === undefined && !LOOPBACK.test(host);
  if (isOpenToAll) say(`anyone who can reach ${host} may read and publish everything. --auth limits that`);
  say('the broker is running, for development: it keeps everything in memory. Ctrl-C stops it');
  if (!stop.signal.aborted) await once(stop.signal, 'abort');
  await running.close();
}

function loggerFor({ verbose }: BrokerFlags): BrokerLogger {
  const tell = (_fields: object, message: string): void => say(message);
  const detail = verbose ? tell : (): void => undefined;
  return { debug: detail, info: detail, warn: tell, error: tell };
}
