import { ignore } from '../base/abort.js';
import { Alarm, backoffMs } from '../base/clock.js';
import type { Context } from '../session/context.js';
import type { LinkSession } from '../session/session.js';
import { NORMAL_DISCONNECT } from '../wire/packets.js';
import type { Accepted } from './attempt/attempt.js';
import type { ReconnectSettings } from './settings.js';
import { TIMERS } from './timers.js';

export interface FailbackOwner {
  /** Starts an attempt at the first broker, unless the client is busy with another, or about to leave. */
  dial(): void;
  /** Leaves the link for this connection. */
  move(connection: Accepted): void;
  /** Resolves when a socket that was given up is gone. */
  track(closed: Promise<void>): void;
}

/** The way back to the first broker, for one link to a later one. That link works on until the first has accepted CONNECT. */
export class Failback {
  /** The connection to the first broker. Nothing is read from it while the link finishes its exchanges. */
  #accepted: Accepted | undefined;
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    settings: ReconnectSettings,
    private readonly session: LinkSession,
    private readonly owner: FailbackOwner,
    /** How many links in a row to the first broker were soon lost. Each counts as a failed try. */
    tries: number,
  ) {
    this.#alarm = new Alarm(context.clock, () => {
      this.#alarm.within(backoffMs(settings, tries++));
      owner.dial();
    });
    this.#alarm.within(Math.max(settings.failbackAfterMs, tries > 0 ? backoffMs(settings, tries - 1) : 0));
  }

  accepted(connection: Accepted): void {
    const { channel, info } = (this.#accepted = connection);
    channel.owner = { readable: ignore, drained: ignore, ended: () => this.#stay(`${info.broker} has hung up again`) };
    channel.setPaused(true);
    this.session.finishExchanges('all', (isSafe) => {
      if (channel.end) this.#stay(`${info.broker} has hung up again`);
      else if (isSafe) this.owner.move(this.take() as Accepted);
      else this.#stay('a QoS 2 message, a request or a backlog is still under way');
    });
  }

  /** The connection to the first broker, if there is one, which is then the caller's. */
  take(): Accepted | undefined {
    const connection = this.#accepted;
    this.#accepted = undefined;
    return connection;
  }

  /** Gives up the connection to the first broker, if there is one, and lets the link send again. */
  callOff(): void {
    const connection = this.take();
    if (!connection) return;
    this.owner.track(discard(connection));
    this.session.resume();
  }

  end(): void {
    this.#alarm.clear();
    this.callOff();
  }

  #stay(why: string): void {
    const broker = this.#accepted?.info.broker;
    this.callOff();
    this.context.log.info({ broker }, `not failing back yet: ${why}`);
  }
}

/** Leaves a connection that was never used. Its broker keeps the session, and publishes no will. */
export function discard({ channel }: Accepted): Promise<void> {
  if (!channel.end) channel.send(NORMAL_DISCONNECT);
  return channel.close(TIMERS.goodbye);
}
