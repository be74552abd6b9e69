import { EventEmitter } from 'eventemitter3';
import { invalidArgument, type MqttError } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { NextAttempt } from '../connection/settings.js';
import type { ConnectionInfo, Loss } from '../session/context.js';

/** `'waiting'` is the pause between two attempts. */
export type ClientState = 'connecting' | 'connected' | 'waiting' | 'closing' | 'closed';

/** What a client announces. There is no `'error'` event: nothing on the network can crash the process. */
export interface ClientEvents {
  /** Each change of `client.state`, in order, just after it. */
  state(state: ClientState): void;
  connected(info: ConnectionInfo): void;
  /** With no error, the client left by choice. */
  disconnected(error: MqttError | undefined): void;
  /** Once for each attempt that fails. */
  connectFailed(error: MqttError): void;
  reconnecting(next: NextAttempt): void;
  /** The broker has forgotten this client, so messages may have been missed. Subscriptions are restored. */
  sessionLost(): void;
  /** The broker will not restore this filter. Each subscription that has it ends, and its readers get the error. */
  subscriptionLost(loss: { filter: string; error: MqttError }): void;
  /** A message was given up, and no promise was left to reject. */
  dropped(loss: Loss): void;
}

const EVENTS: readonly unknown[] = [
  'connected',
  'disconnected',
  'connectFailed',
  'reconnecting',
  'sessionLost',
  'subscriptionLost',
  'dropped',
  'state',
] satisfies (keyof ClientEvents)[];

const ADVICE = new Map<unknown, string>([
  ['message', 'read messages with for await (const message of client), or of a subscription'],
  ['error', "use 'connectFailed' and 'disconnected', and catch the promises. The client goes on by itself"],
  ['connect', "use 'connected'"],
  ['reconnect', "use 'reconnecting'"],
  ['disconnect', "use 'disconnected'"],
  ['offline', "use 'disconnected'"],
  ['close', "use 'disconnected', or await client.closed"],
  ['end', 'await client.closed'],
]);

type Name = keyof ClientEvents;
type Listener<T extends Name> = EventEmitter.EventListener<ClientEvents, T>;
type Guard = (listener: () => unknown) => void;

/** An emitter that refuses events which never come, and whose listeners cannot disturb it or each other. */
export class ClientEmitter extends EventEmitter<ClientEvents> {
  readonly #log: Log;

  /** @internal */
  constructor(log: Log) {
    super();
    this.#log = log;
  }

  /** Throws `'invalid-argument'` for an event that the client does not have, and says what to use. */
  override on<T extends Name>(event: T, listener: Listener<T>, context?: unknown): this {
    // Node's events.on() adds an 'error' listener of its own, by this name, to whatever it iterates.
    if ((event as string) === 'error' && nameOf(listener) === 'errorHandler') return this.#ignoreErrorListener();
    return super.on(known(event, listener), wrapperOf(listener), context);
  }

  /** The same as `on`. */
  override addListener<T extends Name>(event: T, listener: Listener<T>, context?: unknown): this {
    return this.on(event, listener, context);
  }

  /** Like `on`, for the next such event only. */
  override once<T extends Name>(event: T, listener: Listener<T>, context?: unknown): this {
    // Node's events.once() adds an 'error' listener of its own, by this name, to whatever it waits for.
    if ((event as string) === 'error') return nameOf(listener) === 'errorListener' ? this : this.#ignoreErrorListener();
    return super.once(known(event, listener), wrapperOf(listener), context);
  }

  /** Removes a listener, or all listeners of the event if none is given. */
  override removeListener<T extends Name>(event: T, listener?: Listener<T>, context?: unknown, once?: boolean): this {
    const wrapper = listener && (wrappers.get(listener) as Listener<T> | undefined);
    return super.removeListener(event, wrapper ?? listener, context, once);
  }

  /** The same as `removeListener`. */
  override off<T extends Name>(event: T, listener?: Listener<T>, context?: unknown, once?: boolean): this {
    return this.removeListener(event, listener, context, once);
  }

  /** The listeners of an event, in the order in which they are called. */
  override listeners<T extends Name>(event: T): Listener<T>[] {
    return super.listeners(event).map((wrapper) => originals.get(wrapper) as Listener<T>);
  }

  #ignoreErrorListener(): this {
    const words = `an 'error' listener is never called: ${ADVICE.get('error')}. If Node's events.on() added it, all is well`;
    this.#log.warnOnce('error-listener', {}, words);
    return this;
  }
}

function nameOf(listener: unknown): string | undefined {
  return typeof listener === 'function' ? listener.name : undefined;
}

/** What the client emits in place of an event's values, so that each wrapper calls its listener under the guard. */
class GuardedCall {
  constructor(
    readonly guard: Guard,
    readonly values: unknown[],
  ) {}
}

/** A listener always has the same wrapper, so eventemitter3's rules for removing one hold as they are. */
const wrappers = new WeakMap<object, object>();
const originals = new WeakMap<object, object>();

function wrapperOf<T extends object>(listener: T): T {
  const call = listener as (...values: unknown[]) => unknown;
  const wrapper =
    wrappers.get(listener) ??
    function (this: unknown, ...values: unknown[]): void {
      const [first] = values;
      if (first instanceof GuardedCall) first.guard(() => call.apply(this, first.values));
      else call.apply(this, values);
    };
  wrappers.set(listener, wrapper);
  originals.set(wrapper, listener);
  return wrapper as T;
}

/** A plain `emit` stops at the first listener that throws, and does not see one that rejects. */
export function emitGuarded<T extends Name>(
  emitter: ClientEmitter,
  guard: Guard,
  event: T,
  ...values: Parameters<ClientEvents[T]>
): void {
  EventEmitter.prototype.emit.call(emitter, event, new GuardedCall(guard, values));
}

function known<T>(event: T, listener: unknown): T {
  if (typeof listener !== 'function') throw invalidArgument('the listener must be a function');
  if (EVENTS.includes(event)) return event;
  throw invalidArgument(
    `there is no '${String(event)}' event: ${ADVICE.get(event) ?? `the events are ${EVENTS.join(', ')}`}`,
  );
}
