import { MqttError } from '../../base/error.js';
import type { Intake } from '../../session/inbound/intake.js';
import { TIMERS } from '../../session/timers.js';
import type { ClientContext } from '../client-context.js';

/** How many messages RabbitMQ, Mosquitto, EMQX and NATS leave unacknowledged before they wait. No packet tells that. */
const USUAL_WINDOWS = [10, 20, 32, 1_024];
/** How long a broker may wait for acknowledgements, with none given, before a replay is given up. */
const PATIENCE_MS = 5_000;

/** What a tap waits for on one link. Once it is stopped, none of its promises settles. */
export class LinkWaits {
  #isStopped = false;
  #cancel: (() => void) | undefined;

  constructor(
    private readonly context: ClientContext,
    private readonly intake: Intake,
  ) {}

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  pause(delayMs: number): Promise<void> {
    const { clock } = this.context;
    return new Promise((resolve) => {
      if (this.#isStopped) return;
      // After a blocked event loop, timers run ahead of the input that came meanwhile.
      this.#cancel = clock.after(delayMs, () => (this.#cancel = clock.afterInput(resolve)));
    });
  }

  /** Resolves with whether the broker may be waiting for acknowledgements, and have more to send. */
  roundTrip(): Promise<boolean> {
    const { intake } = this;
    const { outlet } = intake;
    const most = outlet.abilities.receiveMaximum ? this.context.settings.receiveMaximum : Infinity;
    const windows = [...USUAL_WINDOWS, outlet.info.limits.receiveMaximum];
    return new Promise((resolve) => {
      if (this.#isStopped) return;
      intake.askForRest((isAllHere, count) => {
        const mayBeFull = !isAllHere && (count >= most || windows.includes(count));
        if (!this.#isStopped) resolve(mayBeFull || intake.isSkipping);
      });
    });
  }

  /** Waits until the broker has sent what it had at QoS 1 and 2. Rejects if nobody acknowledges that. */
  async backlog(filter: string): Promise<void> {
    const { clock } = this.context;
    const { acks } = this.intake;
    let progress = { acknowledged: acks.acknowledged, at: clock.now() };
    // A broker may answer a ping before it has refilled its window, so after a full one it takes two answers in a row.
    for (let needed = 1; ;) {
      const mayBeFull = await this.roundTrip();
      needed = mayBeFull ? 2 : needed - 1;
      if (needed === 0) return;
      if (acks.acknowledged > progress.acknowledged) progress = { acknowledged: acks.acknowledged, at: clock.now() };
      if (mayBeFull && clock.now() - progress.at >= PATIENCE_MS) {
        const words =
          `the retained messages of "${filter}" may be behind ${acks.size} messages that nobody acknowledges, since a ` +
          'subscription has that filter too: subscribe, and start to read, before you ask for them';
        throw new MqttError('timeout', words);
      }
      await this.pause(TIMERS.pingGap);
    }
  }
}
