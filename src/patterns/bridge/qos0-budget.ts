import type { Message } from '../../core.js';

const MOST_AT_QOS_0 = { messages: 50_000, mebibytes: 32 };
/** About what a user property takes in memory besides its text. */
const BYTES_FOR_PROPERTY = 100;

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
    this.#bytes += bytesInMemory(message);
    return true;
  }

  release(message: Message): void {
    if (message.qos > 0) return;
    this.#messages--;
    this.#bytes -= bytesInMemory(message);
  }
}

function bytesInMemory({
  topic,
  payload,
  userProperties,
  correlationData,
  contentType,
  responseTopic,
}: Message): number {
  let bytes = topic.length + payload.length;
  bytes += (correlationData?.length ?? 0) + (contentType?.length ?? 0) + (responseTopic?.length ?? 0);
  for (const [name, value] of userProperties) bytes += BYTES_FOR_PROPERTY + name.length + value.length;
  return bytes;
}
