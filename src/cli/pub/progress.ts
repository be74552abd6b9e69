import type { MqttClient } from '../../index.js';
import { canShowStatus, clearStatus, showStatus } from '../terminal.js';
import { numeral } from '../words.js';

const REDRAW_MS = 250;

/** On a terminal, shows how the queue drains. Quick work ends before the first drawing. Returns how to end it. */
export function showProgress(client: MqttClient, isTyping: () => boolean): () => void {
  if (!canShowStatus()) return () => undefined;
  let last = { published: 0, at: performance.now() };
  const timer = setInterval(() => {
    const { published, queued } = client.stats();
    const at = performance.now();
    const rate = ((published - last.published) * 1000) / (at - last.at);
    last = { published, at };
    if (isTyping()) return;
    const total = published + queued;
    const share = queued === 0 ? '' : ` of ${numeral(total)} (${Math.floor((100 * published) / total)}%)`;
    showStatus(
      `delivered ${numeral(published)}${share}, ${client.connection ? `${numeral(rate)}/s` : 'not connected'}`,
    );
  }, REDRAW_MS);
  return () => {
    clearInterval(timer);
    clearStatus();
  };
}
