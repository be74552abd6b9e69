/** All that goes to stderr: lines that stay, and below them, on a terminal, one that is redrawn. */
import { printable, sentence } from '../base/text.js';
import { inFlags } from './words.js';

const ERASE_LINE = '\r\x1b[K';
/** When nobody reads stderr, lines beyond this many bytes are left out. */
const MOST_UNWRITTEN = 1024 * 1024;

let isStatusShown = false;
let lastSaid: string | undefined;

/** On a terminal, draws what `status` gives at each interval, if it gives anything. Returns how to end that. */
export function keepStatus(intervalMs: number, status: () => string | undefined): () => void {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return () => undefined;
  const timer = setInterval(() => {
    const text = status();
    if (text === undefined) return;
    // A line that wraps cannot be erased.
    process.stderr.write(ERASE_LINE + printable(text).slice(0, (process.stderr.columns || 80) - 1));
    isStatusShown = true;
  }, intervalMs);
  return () => {
    clearInterval(timer);
    clearStatus();
  };
}

function clearStatus(): void {
  if (isStatusShown) process.stderr.write(ERASE_LINE);
  isStatusShown = false;
}

/** An error that is logged and then ends the command is said only once. */
export function sayLast(message: string): void {
  if (message !== lastSaid) say(message);
}

export function say(message: string): void {
  if (process.stderr.writableLength > MOST_UNWRITTEN) return;
  lastSaid = message;
  clearStatus();
  process.stderr.write(`holdfast-mqtt: ${sentence(inFlags(message))}\n`);
}
