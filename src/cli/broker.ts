import { once } from 'node:events';
import type { BrokerLogger } from '../testing/index.js';
import { Failure, messageOf } from './failure.js';
import type { TlsFlags } from './flags.js';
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
