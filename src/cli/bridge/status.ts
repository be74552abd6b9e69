import type { MqttClient } from '../../index.js';
import { keepStatus } from '../terminal.js';
import { numeral, rateMeter } from '../words.js';
import type { Losses } from './losses.js';
import type { Routes } from './routes.js';

const REDRAW_MS = 500;

/** On a terminal, keeps a line on each side, and on what is queued and carried in each direction. Returns how to end it. */
export function showState(from: MqttClient, to: MqttClient, routes: Routes, losses: Losses): () => void {
  const flows = [routes.out && flowOf('out', from, to), routes.in && flowOf('in', to, from)];
  return keepStatus(REDRAW_MS, () => {
    const parts = [`from ${linkOf(from)}, to ${linkOf(to)}`, ...flows.flatMap((flow) => flow?.() ?? [])];
    if (losses.count > 0) parts.push(`${numeral(losses.count)} dropped`);
    return parts.join(' | ');
  });
}

function linkOf(client: MqttClient): string {
  return client.connection ? 'online' : 'offline';
}

function flowOf(name: string, source: MqttClient, target: MqttClient): () => string {
  const rateOf = rateMeter();
  return () => {
    const { published, queued, held } = target.stats();
    // Without a store, a message in the target's queue is in the source's inbox too.
    const { inbox } = source.stats();
    const waiting = target.hasStore ? queued + inbox : Math.max(queued, inbox);
    return `${name} ${rateOf(published)}, ${numeral(waiting)} queued${held > 0 ? ` (${numeral(held)} held)` : ''}`;
  };
}
