/** Makes the bridge's two clients. */
import { connect, MqttClient, type ClientOptions, type Logger } from '../../index.js';
import { Failure, messageOf } from '../failure.js';
import { notices, requestedLogger } from '../notices.js';
import { loginOptions } from '../target.js';
import type { BridgeFlags } from './flags.js';

export type Side = '--from' | '--to';

/** How the library starts the log entry of a message that a bridge holds. */
const HANDLER_FAILED = /^a handler failed on (".*"), and will try again: the bridge /s;
/** A bridge has no say in the QoS or the retain flag of a message. */
const ADVICE_FOR_PUB = /\. If it (takes no QoS|keeps no retained)[^.]*/g;

export async function sideOptions(flags: BridgeFlags): Promise<Record<Side, ClientOptions>> {
  const { id, keepalive, store, sessionExpiry = Infinity } = flags;
  if (id === undefined) throw new Failure('bridge needs -i: the brokers keep its messages under its client id');
  if (flags.from.some((url) => flags.to.includes(url))) throw new Failure('--from and --to name the same broker');
  const brokersOf = (urls: string[]): { url: string }[] => urls.map((url) => ({ url }));
  const shared = (side: Side): Partial<ClientOptions> => ({
    sessionExpirySeconds: sessionExpiry,
    // A side that publishes nothing can let its SUBACK wait behind a backlog, and so fetches that only once.
    inbox: { pauseCalls: (side === '--from' ? flags.in : flags.out) === undefined },
    logger: requestedLogger(flags.debug) ?? sideNotices(side, store !== undefined),
  });
  return {
    '--from': { ...(await loginOptions(brokersOf(flags.from), { id, keepalive })), ...shared('--from') },
    '--to': {
      ...(await loginOptions(brokersOf(flags.to), flags)),
      ...shared('--to'),
      store: store === undefined ? undefined : (await import('../../store/index.js')).diskStore(store),
    },
  };
}

/** As with `pub`, a broker that does not answer at the start is an error, unless there is a store. */
export async function openSide(
  side: Side,
  options: ClientOptions,
  waits: boolean,
  signal: AbortSignal,
): Promise<MqttClient> {
  try {
    return waits ? new MqttClient(options) : await connect(options, { signal });
  } catch (thrown) {
    throw new Failure(about(side, messageOf(thrown)));
  }
}

function about(side: Side, words: string): string {
  const message = words.replace(ADVICE_FOR_PUB, '');
  const namesFlags = side === '--from' && /\s-[uPV]\b|\s--(cafile|cert|key|insecure|proxy)\b|\btls\.\w/.test(message);
  return `${side}: ${message}${namesFlags ? '. Those flags apply to --to only; the login of --from goes in its URL' : ''}`;
}

/** Losses are left to the `dropped` event, which has their topics. */
function sideNotices(side: Side, waits: boolean): Logger {
  const inner = notices(waits ? 'waits' : 'gives up');
  const at =
    (level: 'info' | 'warn' | 'error') =>
    (fields: object, message: string): void => {
      const isOfBridge = 'code' in fields && fields.code === 'handler-failed';
      if (!isOfBridge) inner[level](fields, about(side, messageOf(message)));
      else if (level === 'warn')
        inner.warn(
          {},
          message.replace(ADVICE_FOR_PUB, '').replace(HANDLER_FAILED, 'a message on $1 is held: the bridge '),
        );
    };
  return { debug: inner.debug, info: at('info'), warn: at('warn'), error: at('error') };
}
