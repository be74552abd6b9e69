import type { Message } from '../../core.js';
import { sizeOf } from '../bytes.js';

const MOST_AT_QOS_0 = { messages: 50_000, mebibytes: 32 };

/**
 * Bounds the QoS 0 messages that wait in a bridge, since the inbox does not count those. More are dropped: if the bridge
 * stopped reading instead, the source broker would drop QoS 1 and 2 messages too.
 */
export class Qos0Budget {
  #messages = 0;
  #bytes = 0;

  admit(message: Message): boolean {
    if (message.qos > 0) return true;
    if (this.#messages >= MOST_AT_QOS_0.messages || this.#bytes >= MOST_AT_QOS_0.mebibytes * 2 ** 20) return false;
    this.#messages++;
    this.#bytes += sizeOf(message);
    return true;
  }

  release(message: Message): void {
    if (message.qos > 0) return;
    this.#messages--;
    this.#bytes -= sizeOf(message);
  }
}
