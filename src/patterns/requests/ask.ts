import { MqttError, type Message, type MqttClient, type Payload } from '../../core.js';
import { abortedBy, whenAborted } from '../abort.js';
import { checkClient } from '../checks.js';
import { explained } from '../failures.js';
import { askCall, type AskCall, type AskOptions } from './ask-options.js';
import { isMatch } from './options.js';
import { Question } from './question.js';
import { Switchboard, type Asker, type Seat } from './switchboard.js';

/** A longer timeout would fire at once. */
const LONGEST_TIMER_MS = 2_147_483_647;

const switchboards = new WeakMap<MqttClient, Switchboard>();

/**
 * Publishes a question, and resolves with the reply of a device that answers on a topic of its own, as zigbee2mqtt, Tasmota
 * and AWS shadows do. It works on MQTT 3.1.1.
 *
 * The question leaves once the broker has granted `replyOn`. A retained message is no reply, nor is one that came before
 * the question left, nor the question itself. A subscription to the same filter keeps its QoS and its messages.
 *
 * @example
 * ```ts
 * const reply = await ask(client, 'cmnd/plug/POWER', 'ON', { replyOn: 'stat/plug/RESULT' });
 * ```
 */
export async function ask(client: MqttClient, topic: string, payload: Payload, options: AskOptions): Promise<Message> {
  checkClient(client);
  const call = askCall(topic, payload, options);
  if (call.signal?.aborted) throw abortedBy(call.signal, 'ask', 'not-sent');
  const switchboard = switchboards.get(client) ?? new Switchboard(client);
  switchboards.set(client, switchboard);
  return new Asking(client, call, switchboard).run();
}

/** One `ask()`, from its call to its end. */
class Asking implements Asker {
  readonly #deadline: number;
  readonly #seat: Seat;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #question: Question | undefined;
  #failure: MqttError | undefined;
  /** The last error of `match`. It may be about somebody else's message, so it only explains a timeout. */
  #matchError: unknown;
  /** Ends the present wait. */
  #wake: ((reply?: Message) => void) | undefined;

  constructor(
    private readonly client: MqttClient,
    readonly call: AskCall,
    switchboard: Switchboard,
  ) {
    this.#deadline = performance.now() + call.timeoutMs;
    this.#seat = switchboard.join(this);
  }

  async run(): Promise<Message> {
    const { signal } = this.call;
    const stopWatching = signal && whenAborted(signal, () => this.fail(abortedBy(signal, 'ask')));
    this.#timeOutIn(this.call.timeoutMs);
    try {
      await new Promise((wake) => void this.#seat.granted.then((this.#wake = wake)));
      while (!this.#failure) {
        const reply = await this.#send();
        // Urgent messages that overtake a question can make it seem sent. What came then was no reply.
        if ((await this.#question?.withdraw()) !== 'not-sent' && reply) return reply;
      }
      const { code, message, reasonCode, reasonString, broker, cause } = this.#failure;
      const delivery = (await this.#question?.withdraw()) ?? 'not-sent';
      throw new MqttError(code, message, { reasonCode, reasonString, broker, cause, delivery });
    } finally {
      clearTimeout(this.#timer);
      stopWatching?.();
      this.#seat.leave();
    }
  }

  wants(message: Message): boolean {
    if (!this.#question?.seemsSent) return false;
    try {
      return isMatch(this.call.match, message) && !this.#failure;
    } catch (error) {
      this.#matchError = error;
      return false;
    }
  }

  take(reply: Message): void {
    this.#stopWaiting(reply);
  }

  fail(error: MqttError): void {
    this.#failure ??= error;
    this.#stopWaiting(undefined);
  }

  #stopWaiting(reply: Message | undefined): void {
    this.#seat.stopListening();
    void this.#question?.withdraw();
    this.#wake?.(reply);
  }

  /** Resolves with the reply, or with nothing on a failure. */
  #send(): Promise<Message | undefined> {
    const { client, call } = this;
    this.#question = new Question(client, call, this.#deadline - performance.now(), (error) => {
      const isTimeout = error.code === 'expired' && call.publishOptions.messageExpirySeconds === undefined;
      this.fail(isTimeout ? this.#timeout() : error);
    });
    this.#seat.listen();
    return new Promise((wake) => (this.#wake = wake));
  }

  #timeOutIn(delayMs: number): void {
    const restMs = delayMs - LONGEST_TIMER_MS;
    const ring = (): void => (restMs > 0 ? this.#timeOutIn(restMs) : this.fail(this.#timeout()));
    this.#timer = setTimeout(ring, Math.min(delayMs, LONGEST_TIMER_MS));
  }

  #timeout(): MqttError {
    const { filters, timeoutMs } = this.call;
    const words = `no reply came on "${filters.join('" or "')}" in ${timeoutMs} ms${this.#whyNoReply()}`;
    return new MqttError('timeout', words, { cause: this.#matchError });
  }

  #whyNoReply(): string {
    const { state, lastError } = this.client;
    if (state !== 'connected') return `: not connected${lastError ? ` (${lastError.message})` : ''}`;
    if (!this.#question) return ': the broker has not answered the subscription';
    if (this.#question.wentToNobody) return `, and the broker said that nobody is subscribed to "${this.call.topic}"`;
    return this.#matchError === undefined ? '' : explained(', and match threw', this.#matchError);
  }
}
