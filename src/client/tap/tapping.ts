import { callAll, ignore, onAbort } from '../../base/abort.js';
import { messageOf, MqttError } from '../../base/error.js';
import type { LazySet } from '../../base/lazy.js';
import type { Intake } from '../../session/inbound/intake.js';
import type { InboundMessage } from '../../session/inbound/message.js';
import type { Session } from '../../session/session.js';
import { TIMERS } from '../../session/timers.js';
import type { MqttClient } from '../client.js';
import { ReceivedMessage, type Message } from '../message.js';
import type { ReaderHost } from '../readers/host.js';
import { LinkWaits } from './link-waits.js';
import { Presence } from './presence.js';
import { QueuedReplay } from './queued-replay.js';

export interface TapCall {
  readonly filter: string;
  readonly listener: (message: Message) => unknown;
  readonly retained: 'never' | 'first' | 'only';
  readonly quietMs: number;
  readonly qos: 0 | 1;
  readonly isAwaited: boolean;
  readonly signal: AbortSignal | undefined;
}

/** One tap, from its call to its end. */
export class Tapping {
  readonly ended: Promise<MqttError | undefined>;
  #announceEnd: (error: MqttError | undefined) => void = ignore;
  #hasEnded = false;
  /** Aborts what it waits for. */
  readonly #stop = new AbortController();
  readonly #cleanUps: (() => void)[] = [];
  readonly #presence: Presence;
  /** Set from the SUBSCRIBE that asks for retained messages. `topics` is for where live ones have the retain flag too. */
  #replay: { count: number; lastAt: number; topics: Set<string> | undefined } | undefined;
  #queued: QueuedReplay | undefined;
  /** Called at the first retained message that only the present SUBSCRIBE can have drawn. */
  #onProof: (() => void) | undefined;
  #heard: Message[] = [];
  #isAwaiting = false;

  constructor(
    private readonly client: MqttClient,
    private readonly host: ReaderHost,
    private readonly session: Session,
    private readonly call: TapCall,
  ) {
    this.ended = new Promise((resolve) => (this.#announceEnd = resolve));
    this.#presence = new Presence(host.context, session, call.filter, call.qos, {
      heard: (message) => this.#hear(message),
      lost: (error) => this.end(error),
    });
  }

  async start(): Promise<void> {
    const { context, inbox } = this.host;
    const { signal, filter, retained } = this.call;
    const what = `reading "${filter}"`;
    if (signal?.aborted) throw context.aborted(what)(signal.reason);
    if (signal) this.#cleanUps.push(onAbort(signal, () => this.end(undefined)));
    this.#until(inbox.clientStream.onEnd, () =>
      this.end(context.explain('closed', `${what} ended: the client was closed`)),
    );
    this.#awaitBroker(true);
    const isReady = this.#open().then(
      () => true,
      (error: unknown) => this.end(error as MqttError),
    );
    if (!(await Promise.race([isReady, this.ended.then(ignore)]))) {
      throw (await this.ended) ?? context.aborted(what)(signal?.reason);
    }
    if (retained === 'only') this.end(undefined);
    if (!this.call.isAwaited) this.#awaitBroker(false);
  }

  end(error: MqttError | undefined): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#stop.abort();
    this.#awaitBroker(false);
    callAll(this.#cleanUps);
    this.#presence.leave();
    this.#announceEnd(error);
  }

  async #open(): Promise<void> {
    const presence = this.#presence;
    const { retained, filter } = this.call;
    const { waits, intake } = await this.#link();
    const { info, abilities } = intake.outlet;
    if (retained !== 'never' && presence.question) await presence.question;
    if (retained !== 'only' && !this.#hasEnded) {
      presence.explainFilter();
      // It reads on, so a backlog that nobody claims must not hold it up for ever.
      this.session.dispatcher.startWait();
    }
    // A backlog is older than the retained values, so it must not pass for live messages.
    if (retained === 'first' && presence.sharesQueue(info.limits)) await waits.backlog(filter);
    if (this.#hasEnded) return;
    const isUnknown = presence.isUnknown;
    if (isUnknown) presence.startDoubt();
    if (retained === 'never') return presence.subscribe(2);

    const canAsk = abilities.subscriptionOptions && info.limits.subscriptionIdentifiersAvailable;
    // A tap that reads on may meet the filter of its own last run, so only one that ends by itself asks.
    if (isUnknown && canAsk && retained === 'only' && !presence.filter?.isInherited) {
      // With 'if-new', retained messages show that the broker did not have the filter. Without it, that it did.
      presence.ask(this.ended);
      this.#onProof = presence.endDoubt;
      if ((await this.#readReplay(waits, intake, 1)) > 0 || this.#stop.signal.aborted) return;
      this.#onProof = () => presence.inherit();
    }
    await this.#readReplay(waits, intake, 0);
  }

  /** Waits for a link, and in an inherited session for the start of its backlog. */
  async #link(): Promise<{ waits: LinkWaits; intake: Intake }> {
    const { context } = this.host;
    for (;;) {
      await this.client.ready({ signal: this.#stop.signal });
      const { intake } = this.session;
      if (!intake || this.#hasEnded) continue;
      const waits = new LinkWaits(context, intake);
      const isLost = new Promise<true>((resolve) => this.#until(intake.onStop, () => resolve(true)));
      this.#cleanUps.push(() => waits.stop());
      this.#until(intake.onStop, () => waits.stop());
      // Some brokers answer a ping before they have looked for a backlog.
      const looked = this.#presence.isUnknown && waits.pause(TIMERS.pingGap).then(() => waits.roundTrip());
      if ((await Promise.race([isLost, Promise.resolve(looked).then(ignore)])) === true) continue;
      const words = `the connection was lost while the retained messages of "${this.call.filter}" were read`;
      if (this.call.retained !== 'never') void isLost.then(() => this.end(new MqttError('connection-lost', words)));
      return { waits, intake };
    }
  }

  /** Resolves with the number of retained messages, once they have all come. */
  async #readReplay(waits: LinkWaits, intake: Intake, retainHandling: 0 | 1): Promise<number> {
    const { clock } = this.host.context;
    const presence = this.#presence;
    const topics = presence.filter?.reader?.request.retainAsPublished ? new Set<string>() : undefined;
    const replay = (this.#replay = { count: 0, lastAt: 0, topics });
    const queued = (this.#queued = new QueuedReplay(intake, this.host.context.settings.receiveMaximum));
    await presence.subscribe(retainHandling);
    const roundTrip = (): Promise<unknown> =>
      presence.filter?.granted === 0 ? waits.roundTrip() : waits.backlog(this.call.filter);
    let count;
    await roundTrip();
    do {
      for (let left = this.call.quietMs; left > 0; left = replay.lastAt + this.call.quietMs - clock.now()) {
        await waits.pause(left);
      }
      // A link that has stalled is quiet too, so the broker must still answer, and have brought no more meanwhile.
      count = replay.count;
      await roundTrip();
    } while (replay.count > count);
    replay.topics = this.#queued = undefined;
    queued.checkWhole(this.call.filter);
    return count;
  }

  /** The listener runs in a microtask, since it may call the client. */
  #hear({ packet }: InboundMessage): void {
    const replay = this.#replay;
    const { retain, dup, topic, qos, properties } = packet;
    if (retain) {
      if (!replay || dup) return;
      if (!replay.topics?.has(topic)) {
        replay.count++;
        replay.lastAt = this.host.context.clock.now();
        if (qos > 0) this.#queued?.add(topic);
      } else if (this.call.retained === 'first') {
        packet = { ...packet, retain: false }; // A replay has each topic once, so this one is live.
      }
    } else if (this.call.retained === 'only' || !(this.#presence.isGranted || replay?.count)) {
      return;
    }
    replay?.topics?.add(topic);
    if (this.#onProof && retain && qos === 0 && properties.subscriptionIdentifiers) {
      void Promise.resolve().then(this.#onProof);
      this.#onProof = undefined;
    }
    if (this.#heard.push(new ReceivedMessage(this.host, packet, undefined)) === 1) {
      void Promise.resolve().then(() => this.#tell());
    }
  }

  #tell(): void {
    const heard = this.#heard;
    this.#heard = [];
    for (const message of heard) {
      if (this.#hasEnded) return;
      const failed = (err: unknown): void => {
        const words = `the listener of a tap failed on "${message.topic}": ${messageOf(err)}`;
        this.host.context.log.error({ code: 'handler-failed', topic: message.topic, err }, words);
      };
      try {
        const result = this.call.listener(message);
        if (result instanceof Promise) result.catch(failed);
      } catch (error) {
        failed(error);
      }
    }
  }

  /** While it awaits the broker, the link reads on even if the inbox is full. */
  #awaitBroker(isAwaiting: boolean): void {
    this.session.awaitedReplies += Number(isAwaiting) - Number(this.#isAwaiting);
    this.#isAwaiting = isAwaiting;
    this.host.context.wake();
  }

  /** Adds a callback for as long as the tap lasts. */
  #until(callbacks: LazySet<() => void>, callback: () => void): void {
    callbacks.add(callback);
    this.#cleanUps.push(() => callbacks.delete(callback));
  }
}
