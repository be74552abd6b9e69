/** The bounds that are not options. With `BrokerLimits`, they cover all that can grow in the broker. */
export const MiB = 1024 * 1024;

/** Open sockets on each of the two ports. */
export const MAX_CONNECTIONS = 10_000;
export const MAX_SESSIONS = 10_000;
/** The lengths of one session's filters, added up. */
export const MAX_FILTER_BYTES = 2 * MiB;
export const MAX_FILTERS = 200_000;
export const MAX_RETAINED_MESSAGES = 100_000;
export const MAX_RETAINED_BYTES = 256 * MiB;
/** Of those, the topics. Unlike the rest of a message, they are on the heap. */
export const MAX_RETAINED_TOPIC_BYTES = 32 * MiB;
export const MAX_AUTH_FILE_BYTES = 4 * MiB;
/** Acknowledgements and other answers that pile up for a client which sends and does not read. */
export const MAX_UNREAD_ANSWER_BYTES = MiB;
/** One WebSocket message may hold many packets, so it may be this much larger than the largest packet. */
export const WEBSOCKET_BATCH_BYTES = 64 * MiB;

/** For TLS and the WebSocket upgrade, and then again for CONNECT. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
/** How long a connected client may take nothing from its overflowing queue. */
export const STALL_TIMEOUT_MS = 3_000;
/** How long a closing link waits for the peer to read the last packet and hang up. */
export const LINGER_MS = 1_000;
/** Making room by deleting expired messages walks them all, which a flood must not bring about for each message. */
export const SWEEP_INTERVAL_MS = 250;
