import type { Command } from 'commander';
import { bridge, type MqttClient } from '../../index.js';
import { Stop } from '../stop.js';
import { say } from '../terminal.js';
import { counted } from '../words.js';
import { bridgeFlags, type BridgeFlags } from './flags.js';
import { Losses } from './losses.js';
import { routesOf, type Routes } from './routes.js';
import { openSide, sideOptions } from './sides.js';
import { showState } from './status.js';

/** How long a client that is connected may go on to deliver its store, and its last acknowledgements. */
const GOODBYE_MS = 1000;

export function bridgeCommand(command: Command): void {
  bridgeFlags(command).action(runBridge);
}

async function runBridge(flags: BridgeFlags): Promise<void> {
  const losses = new Losses();
  const routes = routesOf(flags, (topic, why) => losses.add(topic, why));
  const options = await sideOptions(flags);
  const stop = new Stop();
  const clients: MqttClient[] = [];
  stop.hurried.addEventListener('abort', () => clients.forEach((client) => void client.close({ timeoutMs: 0 })));
  try {
    // A backlog waits only so long for its subscription, so the near side, which mostly has one, connects last.
    for (const side of ['--to', '--from'] as const) {
      const client = await stop.during(openSide(side, options[side], flags.store !== undefined, stop.signal));
      if (!client) return;
      clients.push(client.on('dropped', (loss) => losses.dropped(loss)));
    }
    await carry(clients[1], clients[0], routes, losses, stop.signal);
  } finally {
    await Promise.all(clients.map((client) => client.close({ timeoutMs: client.connection ? GOODBYE_MS : 0 })));
  }
  for (const client of clients) {
    const error = await client.closed;
    if (error) throw error;
  }
  const { queued } = clients[0].stats();
  if (flags.store !== undefined && queued > 0)
    say(`${counted(queued, 'message')} left in ${flags.store} for the next run`);
  if (losses.count > 0) say(`${counted(losses.count, 'message')} dropped in this run`);
}

/** When one direction ends, so does the other. */
async function carry(
  from: MqttClient,
  to: MqttClient,
  routes: Routes,
  losses: Losses,
  asked: AbortSignal,
): Promise<void> {
  const ended = new AbortController();
  const { signal } = ended;
  if (asked.aborted) return;
  asked.addEventListener('abort', () => ended.abort());
  const endStatus = showState(from, to, routes, losses);
  const bridges = [
    routes.out && bridge(from, to, { ...routes.out, signal }),
    routes.in && bridge(to, from, { ...routes.in, signal }),
  ].flatMap((running) => running?.finally(() => ended.abort()) ?? []);
  await Promise.allSettled(bridges);
  endStatus();
  await Promise.all(bridges);
}
