import type { MqttClient } from '../../index.js';
import { keepStatus } from '../terminal.js';
import { numeral, rateMeter } from '../words.js';

const REDRAW_MS = 250;

/** On a terminal, shows how the queue drains. Quick work ends before the first drawing. Returns how to end it. */
export function showProgress(client: MqttClient, isTyping: () => boolean): () => void {
  const rateOf = rateMeter();
  return keepStatus(REDRAW_MS, () => {
    const { published, queued } = client.stats();
    const rate = rateOf(published);
    if (isTyping()) return undefined;
    const total = published + queued;
    const share = queued === 0 ? '' : ` of ${numeral(total)} (${Math.floor((100 * published) / total)}%)`;
    return `delivered ${numeral(published)}${share}, ${client.connection ? rate : 'not connected'}`;
  });
}
