import { tap, type ConnectionInfo, type Message, type MqttError } from '../../core.js';
import type { Direction } from './direction.js';
import { isSharedFilter } from './filters.js';
import type { BridgeCall } from './options.js';

/** Live retained messages may never pause, so after this many seconds they are no longer taken for an earlier replay. */
const LONGEST_LULL_WAIT = 30;

/**
 * Has the source broker replay its retained values after a gap in which a change may have been missed. The session brings every
 * change at QoS 1 and 2. So a reconnect leaves a gap only where values are retained at QoS 0, which a new bridge cannot know yet.
 */
export class RetainedRefresh {
  #isDue = false;
  #hasSeenQos0 = false;
  /** Whether the session may still be bringing an earlier replay, behind which another would pile up. */
  #isBusy = true;
  #secondsConnected = 0;

  constructor(
    private readonly call: BridgeCall,
    private readonly direction: Direction,
    private readonly signal: AbortSignal,
  ) {}

  /** The bridge has its subscription. In a new session, that brings a replay by itself. */
  start(): void {
    this.#isDue = this.call.from.connection?.sessionPresent !== false;
  }

  readonly connected = ({ sessionPresent }: ConnectionInfo): void => {
    this.#isDue = sessionPresent && (this.#isDue || this.#hasSeenQos0);
    this.#isBusy = true;
    this.#secondsConnected = 0;
  };

  saw({ retain, qos }: Message): void {
    if (retain && qos === 0) this.#hasSeenQos0 = true;
    else if (retain) this.#isBusy = true;
  }

  /** Call each second in which the bridge is not stuck. */
  tick(): void {
    const { from, filters } = this.call;
    if (!this.#isDue || !from.connection) return;
    const mustWait = this.#isBusy && ++this.#secondsConnected < LONGEST_LULL_WAIT;
    this.#isBusy = false;
    if (mustWait) return;
    this.#isDue = false;
    // A replay ignores noLocal, so an old value that the other direction had brought would go back over a newer one.
    if (this.direction.isTwoWay) return;
    for (const filter of filters.filter((one) => !isSharedFilter(one))) {
      // The subscription gets the replay that a tap asks for.
      tap(from, filter, () => undefined, { retained: 'only', signal: this.signal }).catch((error: unknown) => {
        this.#isDue ||= (error as MqttError).code === 'connection-lost';
      });
    }
  }
}
