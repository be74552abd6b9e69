import { quoted } from '../../base/text.js';
import type { MqttClient, MqttError } from '../../index.js';
import { COMMAND_ADVICE } from '../advice.js';
import { messageOf } from '../failure.js';
import { qosOf } from '../target.js';
import { say } from '../terminal.js';
import { counted, numeral, preview } from '../words.js';
import { readsLines, type PubFlags } from './flags.js';

/** Failed messages beyond this many are only counted. */
const MOST_NAMED = 10;

/** Keeps count of what was not delivered, and puts it into words. */
export class Tally {
  /** Whether a message may have gone at QoS 0. */
  hasQos0: boolean;
  /** With several messages, each that fails gets a line. A single one is explained in the last line. */
  readonly #namesEach: boolean;
  #failed = 0;
  #unconfirmed = 0;
  #firstError: MqttError | undefined;
  #named = 0;
  #mayHaveLost = false;

  constructor(
    private readonly client: MqttClient,
    private readonly flags: PubFlags,
  ) {
    this.hasQos0 = !flags.json && qosOf(flags) === 0;
    this.#namesEach = readsLines(flags) || flags.store !== undefined || (flags.repeat ?? 1) > 1;
    client.on('dropped', (loss) => {
      if (loss.direction === 'out') this.fail(loss, loss.error);
    });
    client.on('disconnected', (error) => {
      if (error) this.linkBroke();
    });
  }

  /** Nothing tells how many QoS 0 messages were still on their way. */
  linkBroke(): void {
    if (this.hasQos0 && this.client.stats().published > 0) this.#mayHaveLost = true;
  }

  fail({ topic, payload, line }: { topic: string; payload: Uint8Array; line?: number }, error: MqttError): void {
    if (error.delivery === 'stored') return;
    this.#failed++;
    // Neither is the fault of one message: the last line tells of them.
    if (error.code === 'closed' || error.code === 'store-failed') {
      if (error.delivery === 'unknown') this.#unconfirmed++;
      return;
    }
    this.#firstError ??= error;
    if (!this.#namesEach) return;
    if (line !== undefined) this.#name(`line ${numeral(line)}`, messageOf(error));
    else this.#name(`${preview(payload)}${this.flags.json ? ` on ${quoted(topic)}` : ''}`, messageOf(error));
  }

  /** A line that holds no message which could be sent. */
  refuse(line: number, problem: string): void {
    this.#failed++;
    this.#name(`line ${numeral(line)}`, problem);
  }

  /** What went wrong, once the client has closed. `stored` messages are still in the folder `store`. */
  shortfalls(stored: number, store: string | undefined): string[] {
    const parts: string[] = [];
    if (this.#failed > 0) parts.push(this.#failures(stored));
    if (store !== undefined && stored > 0) {
      parts.push(`${counted(stored, 'message')} ${stored === 1 ? 'stays' : 'stay'} in ${store} for the next run`);
    }
    if (this.#mayHaveLost)
      parts.push(`QoS 0 messages may have been lost with the connection (${COMMAND_ADVICE.usePubQos1})`);
    return parts;
  }

  #name(message: string, problem: string): void {
    if (this.#named++ < MOST_NAMED) say(`not delivered: ${message}: ${problem}`);
  }

  #failures(stored: number): string {
    const total = this.#failed + stored + this.client.stats().published;
    if (!this.#namesEach && this.#firstError) return this.#firstError.message;
    const doubt = this.#unconfirmed > 0 ? ` (${numeral(this.#unconfirmed)} had left, and may have arrived)` : '';
    return `${numeral(this.#failed)} of ${counted(total, 'message')} ${this.#failed === 1 ? 'was' : 'were'} not delivered${doubt}`;
  }
}
