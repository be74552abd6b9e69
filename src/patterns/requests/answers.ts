import type { Message } from '../../core.js';
import { keyOf } from '../bytes.js';

/** A broker can send again as many requests as are unacknowledged, which is at most 10,000 with the default inbox. */
const MOST_ANSWERS = 10_000;
const MOST_BYTES = 67_108_864;
const LONGEST_MS = 300_000;
/** A caller that tries again does so in another span. */
const TRACE_PROPERTIES = ['traceparent', 'tracestate', 'baggage'];

export interface Answer {
  readonly payload: Uint8Array | '';
  /** The message of what the handler threw. */
  readonly error?: string;
}

interface Entry {
  /** The response topic and the correlation data. */
  readonly key: string;
  /** What was asked. A caller may use its correlation data again for something else. */
  readonly content: string;
  readonly answer: Promise<Answer>;
  bytes: number;
  expiresAt: number;
  next: Entry | undefined;
}

/** A responder's memory. It needs no timer: old answers go when the next request comes. */
export class Answers {
  readonly #entries = new Map<string, Entry>();
  /** Finished answers form a list. One whose handler still runs is not in it, and so is never forgotten. */
  #oldest: Entry | undefined;
  #newest: Entry | undefined;
  #count = 0;
  #bytes = 0;

  /** The first answer to this request, which `work` gives if there is none. `work` must not reject. */
  once(request: Message, work: () => Promise<Answer>): Promise<Answer> {
    const { responseTopic = '', correlationData } = request;
    if (!correlationData?.length) return work();
    this.#trim();
    const key = keyOf(responseTopic, correlationData);
    const content = contentOf(request);
    const known = this.#entries.get(key);
    if (known?.content === content) return known.answer;

    const entry: Entry = { key, content, answer: work(), bytes: 0, expiresAt: Infinity, next: undefined };
    this.#entries.set(key, entry);
    void entry.answer.then((answer) => this.#keep(entry, answer));
    return entry.answer;
  }

  #keep(entry: Entry, { payload, error = '' }: Answer): void {
    entry.bytes = entry.key.length + entry.content.length + payload.length + error.length;
    entry.expiresAt = performance.now() + LONGEST_MS;
    if (entry.bytes > MOST_BYTES) {
      this.#forget(entry);
      return;
    }
    if (this.#newest) this.#newest.next = entry;
    this.#oldest ??= entry;
    this.#newest = entry;
    this.#count++;
    this.#bytes += entry.bytes;
    this.#trim();
  }

  #trim(): void {
    const now = performance.now();
    for (let entry = this.#oldest; entry; entry = this.#oldest = entry.next) {
      if (this.#count <= MOST_ANSWERS && this.#bytes <= MOST_BYTES && entry.expiresAt > now) return;
      this.#count--;
      this.#bytes -= entry.bytes;
      this.#forget(entry);
    }
    this.#newest = undefined;
  }

  #forget(entry: Entry): void {
    if (this.#entries.get(entry.key) === entry) this.#entries.delete(entry.key);
  }
}

function contentOf({ topic, contentType, userProperties, payload }: Message): string {
  const properties = userProperties.filter(([name]) => !TRACE_PROPERTIES.includes(name));
  return keyOf(JSON.stringify([topic, contentType, properties]), payload);
}
