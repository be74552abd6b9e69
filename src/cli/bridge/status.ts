import type { MqttClient } from '../../index.js';
import { canShowStatus, clearStatus, showStatus } from '../terminal.js';
import { numeral } from '../words.js';
import type { Losses } from './losses.js';
import type { Routes } from './routes.js';

const REDRAW_MS = 500;

/** On a terminal, keeps a line on each side, and on what is queued and carried in each direction. Returns how to end it. */
export function showState(from: MqttClient, to: MqttClient, routes: Routes, losses: Losses): () => void {
  if (!canShowStatus()) return () => undefined;
  const flows = [routes.out && flowOf('out', from, to), routes.in && flowOf('in', to, from)];
  const timer = setInterval(() => {
    const parts = [`from ${linkOf(from)}, to ${linkOf(to)}`, ...flows.flatMap((flow) => flow?.() ?? [])];
    if (losses.count > 0) parts.push(`${numeral(losses.count)} dropped`);
    showStatus(parts.join(' | '));
  }, REDRAW_MS);
  return () => {
    clearInterval(timer);
    clearStatus();
  };
}

function linkOf(client: MqttClient): string {
  return client.connection ? 'online' : 'offline';
}

function flowOf(name: string, source: MqttClient, target: MqttClient): () => string {
  let last = { published: 0, at: performance.now() };
  return () => {
    const { published, queued, held } = target.stats();
    const at = performance.now();
    const rate = ((published - last.published) * 1000) / (at - last.at);
    last = { published, at };
    // Without a store, a message in the target's queue is in the source's inbox too.
    const { inbox } = source.stats();
    const waiting = target.hasStore ? queued + inbox : Math.max(queued, inbox);
    return `${name} ${numeral(rate)}/s, ${numeral(waiting)} queued${held > 0 ? ` (${numeral(held)} held)` : ''}`;
  };
}
