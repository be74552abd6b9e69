/** Every duration of the session, in milliseconds. */
export const TIMERS = {
  /** A link must last this long before the QoS 0 messages that its socket took count as progress. */
  credibleLink: 1_000,
  /** How long a link that is left by choice waits for its exchanges to finish, and when it stops taking new messages. */
  departure: { longest: 2_000, cutOff: 500 },
  /** With `'drop-oldest'`, how long calls wait for a link that is at work to make room. */
  roomFromLink: 250,
  /** The shortest pause after "not now". */
  throttlePause: 50,
  /** Once nothing but "not now" has come for this long, the topic of each refused message is held. */
  staysRefused: 2_000,
  /** A spell of "not now" is over after this long without one. */
  spellEnd: 10_000,
  /** The wait before a held topic is tried again. */
  hold: { shortest: 1_000, longest: 30_000, longestForPoison: 300_000 },
  /** The wait between two reconnects for fresh credentials. */
  renewal: { shortest: 1_000, longest: 600_000 },
  /** The shortest gap between two pings that test a link. */
  pingGap: 100,
  /** How long `subscribe()` waits for its SUBACK while messages wait for a reader, and how often it then looks for such. */
  suback: { patience: 1_000, look: 100 },
  /** The wait before a subscription that was refused for now is restored again. */
  restore: { shortest: 1_000, longest: 30_000 },
  /** A replay of retained messages is over after this long without one. */
  replayEnd: 1_000,
  /** A received message may be handed over until it is more than a second past its expiry, which MQTT rounds. */
  expiryGrace: 1_001,
  /** How often `drain()` looks at its subscription, for how long that must have had nothing to do, or else have kept up. */
  drain: { look: 50, lull: 250, keptUp: 2_000 },
  /** A full inbox that stands still for this long is read past, as far as that drops nothing. */
  briefStall: 1_000,
  /** How often a link that has skipped messages looks for room, and how long it then waits for the answer to a ping. */
  refetch: { look: 100, confirmation: 1_000 },
} as const;

/** The durations that follow `inbox.holdUnclaimedMs`. */
export function inboxTimers({ holdUnclaimedMs }: { holdUnclaimedMs: number }): {
  /** How long a message waits for its subscription, unacknowledged. */
  hold: number;
  /** How long it is kept after that. */
  keep: number;
  /** How long the program may leave a message untouched before the client warns, and gets on without it. */
  stall: number;
} {
  return { hold: holdUnclaimedMs, keep: 20 * holdUnclaimedMs, stall: holdUnclaimedMs };
}
