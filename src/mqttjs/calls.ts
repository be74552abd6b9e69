import * as holdfast from '../core.js';
import { isClosed } from './errors.js';
import { pause, type Program } from './program.js';
import { QUEUE } from './settings.js';

/** A publish, a subscribe or an unsubscribe. Exactly one of `done` and `failed` is called. */
export interface Call<T = unknown> {
  readonly kind: 'qos-0' | 'publish' | 'filter';
  send(core: holdfast.MqttClient): Promise<T>;
  done(result: T): void;
  failed(error: holdfast.MqttError): void;
}

/** The calls that have not settled. They wait here while there is no client underneath: before the first, and between two. */
export class Calls {
  readonly pending: Record<Call['kind'], number> = { 'qos-0': 0, publish: 0, filter: 0 };
  #core: holdfast.MqttClient | undefined;
  #held: { call: Call; number: number }[] = [];
  #started = 0;

  constructor(private readonly program: Program) {}

  get publishes(): number {
    return this.pending['qos-0'] + this.pending.publish;
  }

  start<T>(call: Call<T>): void {
    this.pending[call.kind]++;
    if (this.#core) this.#send(this.#core, call, this.#started++);
    else if (this.#held.length < QUEUE.maxMessages) this.#held.push({ call, number: this.#started++ });
    else this.#giveUp([call], 'queue-full', 'too many calls wait for connect()');
  }

  /** Sends the calls that wait, in the order in which they were made, and later ones as they come. */
  attach(core: holdfast.MqttClient): void {
    this.#core = core;
    for (const { call, number } of this.#takeHeld()) this.#send(core, call, number);
  }

  /** The client underneath is about to close. What that cuts off waits for the next. */
  detach(): void {
    this.#core = undefined;
  }

  /** Call when the client underneath has closed, and there will be no next. */
  async end(): Promise<void> {
    if (this.publishes + this.pending.filter > 0) await pause();
    this.#core = undefined;
    const calls = this.#takeHeld().map(({ call }) => call);
    if (calls.length > 0) this.#giveUp(calls, 'closed', 'the client was ended before it had connected');
  }

  #send(core: holdfast.MqttClient, call: Call, number: number): void {
    call.send(core).then(
      (result) => {
        this.pending[call.kind]--;
        call.done(result);
        if (
          this.program.client.disconnecting &&
          call.kind !== 'qos-0' &&
          this.pending.publish + this.pending.filter === 0
        )
          this.program.emit('outgoingEmpty');
      },
      (thrown: unknown) => {
        const error = thrown as holdfast.MqttError;
        if (core !== this.#core && isClosed(error) && error.delivery !== 'stored')
          return void this.#held.push({ call, number });
        this.pending[call.kind]--;
        call.failed(error);
      },
    );
  }

  #takeHeld(): { call: Call; number: number }[] {
    return this.#held.splice(0).sort((a, b) => a.number - b.number);
  }

  #giveUp(calls: Call[], code: holdfast.MqttErrorCode, words: string): void {
    const error = new holdfast.MqttError(code, words);
    this.program.warn(`calls have failed, since ${words}`);
    for (const call of calls) {
      this.pending[call.kind]--;
      call.failed(error);
    }
  }
}
