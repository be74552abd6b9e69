import { sentence } from './text.js';

/** What went wrong, for programs to branch on. The message says it for people. */
export type MqttErrorCode =
  | 'invalid-argument'
  | 'aborted'
  | 'closed'
  | 'timeout'
  | 'queue-full'
  | 'inbox-full'
  | 'unclaimed'
  | 'expired'
  | 'too-large'
  | 'unsupported'
  | 'rejected'
  | 'no-subscribers'
  | 'remote-error'
  | 'poison'
  | 'connect-failed'
  | 'connection-lost'
  | 'protocol-error'
  | 'store-failed'
  | 'handler-failed';

/**
 * What became of a message whose publish failed. `'not-sent'`: no broker got it, so sending it again cannot double it.
 * `'unknown'`: it left at least once. `'stored'`: it is in the store, and will be sent from there.
 */
export type Delivery = 'not-sent' | 'unknown' | 'stored';

/** The optional fields of an {@link MqttError}. */
export interface MqttErrorDetails {
  reasonCode?: number | undefined;
  reasonString?: string | undefined;
  broker?: string | undefined;
  delivery?: Delivery | undefined;
  cause?: unknown;
}

const BRAND = Symbol.for('holdfast-mqtt.MqttError');

/**
 * The only kind of error that this package raises. Its `name` is `'AbortError'` when `code` is `'aborted'`. Its `message`
 * is one line that is safe to print.
 */
export class MqttError extends Error {
  /** What went wrong. */
  readonly code: MqttErrorCode;
  /** The reason code that the broker gave, if it gave one. */
  declare readonly reasonCode?: number;
  /** The broker's own words, if it sent any. */
  declare readonly reasonString?: string;
  /** The broker's URL, without credentials or query. */
  declare readonly broker?: string;
  /** What became of the message, when a publish failed. */
  declare readonly delivery?: Delivery;
  /** The error underneath, or the reason of the signal that aborted. */
  declare readonly cause?: unknown;

  constructor(code: MqttErrorCode, message: string, details: MqttErrorDetails = {}) {
    super(sentence(message), details.cause === undefined ? undefined : { cause: details.cause });
    this.name = code === 'aborted' ? 'AbortError' : 'MqttError';
    this.code = code;
    if (details.reasonCode !== undefined) this.reasonCode = details.reasonCode;
    if (details.reasonString !== undefined) this.reasonString = details.reasonString;
    if (details.broker !== undefined) this.broker = details.broker;
    if (details.delivery !== undefined) this.delivery = details.delivery;
  }

  /** One program can load this class twice, by `import` and by `require`. Errors of either copy count. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // Only a subclass lacks the brand as its own. Naming the class in here would make bundlers call it `_MqttError`.
    if (!Object.hasOwn(this.prototype, BRAND)) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}
Object.defineProperty(MqttError.prototype, BRAND, { value: true });

/** @internal */
export function invalidArgument(message: string): MqttError {
  return new MqttError('invalid-argument', message);
}

/** @internal The message of whatever was thrown. Errors from another realm fail `instanceof Error`. */
export function messageOf(thrown: unknown): string {
  const message = (thrown as { message?: unknown } | null | undefined)?.message;
  if (typeof message === 'string') return message.trimEnd();
  return typeof thrown === 'object' && thrown !== null ? 'an object that is no Error' : String(thrown);
}
