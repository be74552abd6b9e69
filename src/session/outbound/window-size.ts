import type { Outlet, SessionSettings } from '../context.js';

/** How many messages may await the broker's answer. */
export interface WindowSize {
  readonly all: number;
  /** For a QoS 2 message, and for any behind one. */
  readonly withQos2: number;
  readonly isGuess?: true;
}

/**
 * A QoS 2 message keeps its place in Mosquitto's own window until its PUBREL, through reconnects too, and what does not fit
 * is refused. So one place is left for the next birth message. A broker that cannot name its limit cannot refuse either: it
 * acknowledges and drops. There QoS 2 goes alone, unless the program knows better.
 */
export function windowSize({ info, abilities, birth }: Outlet, { queue }: SessionSettings): WindowSize {
  const all = Math.min(info.limits.receiveMaximum, queue.maxInflight ?? Infinity);
  const guess = queue.maxInflightQos2 ?? (queue.maxInflight === undefined ? 1 : undefined);
  if (!abilities.receiveMaximum && guess !== undefined) return { all, withQos2: Math.min(all, guess), isGuess: true };
  return { all, withQos2: birth ? Math.min(all, Math.max(1, info.limits.receiveMaximum - 1)) : all };
}
