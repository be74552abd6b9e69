/** The durations of connecting and of a link, in milliseconds. Those that judge a silent link are in `liveness/`. */
export const TIMERS = {
  /** How long the broker gets to close its side after our DISCONNECT. */
  goodbye: 750,
  /** How long a link that has failed gets to deliver our DISCONNECT. */
  farewell: 250,
  /** A socket that drains sooner has only filled a buffer of the system's, which proves nothing about the peer. */
  tellingDrain: 10,
} as const;
