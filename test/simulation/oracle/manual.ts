/** What the manual promises in numbers: the defaults of options that a story leaves out, and its fixed bounds. */
export const REPLY_TOPICS = ['replies/sim', 'answers/sim'];
/** The reason codes by which a broker refuses a message, and a filter, only for now. */
export const NOT_NOW = [0x89, 0x93, 0x96, 0x97];
export const FILTER_NOT_NOW = [0x80, 0x83, 0x91, 0x97];
export const MOST_FILTERS_IN_A_PACKET = 8;
export const EXPIRY_GRACE_MS = 1000;
/** An unclaimed message is kept for this many times `holdUnclaimedMs`. */
export const HOLDS_KEPT = 20;
/** Messages that keep coming extend the wait for an answer to this many times `ackTimeoutMs`. */
export const MOST_ACK_TIMEOUTS = 15;
/** How long `close()` waits for the broker to hang up. */
export const HANG_UP_MS = 750;

/** The options of a story, with their defaults. */
export function settingsOf({ client = {}, store }) {
  const given = (options = {}) => Object.fromEntries(Object.entries(options).filter(([, one]) => one !== undefined));
  const inbox = { maxMessages: 10_000, maxBytes: Infinity, holdUnclaimedMs: 30_000, ...given(client.inbox) };
  return {
    ack: 'auto',
    ackTimeoutMs: 20_000,
    receiveMaximum: inbox.maxMessages,
    ...given(client),
    reconnect: { suspectAfterMs: 5000, ...given(client.reconnect) },
    inbox: { ...inbox, pastFull: client.receiveMaximum ?? Math.min(256, inbox.maxMessages) },
    queue: {
      maxMessages: Infinity,
      maxBytes: Infinity,
      maxPerSecond: Infinity,
      whenFull: 'wait',
      poisonAfter: 5,
      maxRefusedPerHour: store ? 10 : Infinity,
      ...given(client.queue),
    },
  };
}
