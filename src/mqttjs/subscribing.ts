import type { ISubackPacket } from 'mqtt-packet';
import * as holdfast from '../core.js';
import type {
  ClientSubscribeCallback,
  IClientSubscribeOptions,
  ISubscriptionMap,
  ISubscriptionRequest,
} from './call-types.js';
import type { Calls } from './calls.js';
import type { Delivery } from './delivery.js';
import { because, callError, ErrorWithSubackPacket, isClosed, reasonInWords } from './errors.js';
import { isMqtt5, numberOf } from './options.js';
import { MessageIds } from './packets.js';
import type { Program } from './program.js';
import type { Callback } from './publishing.js';

export type Filters = string | string[] | ISubscriptionMap;

const MISPLACED_WILDCARD = /[^/][#+]|\+[^/]|#./s;
const RETAIN_HANDLINGS = ['always', 'if-new', 'never'] as const;

/** `subscribe()` and `unsubscribe()`, and the filters that are to be restored. */
export class Subscribing {
  readonly #kept = new Map<string, ISubscriptionRequest>();
  /** The client underneath sends these again by itself, until they are answered. */
  readonly #unanswered = new Set<ISubscriptionRequest>();
  /** Kept filters that the broker may lack, since `end()` came between. They go on the next connection, whatever its session. */
  readonly #missing = new WeakSet<ISubscriptionRequest>();
  readonly #ids = new MessageIds();

  constructor(
    private readonly program: Program,
    private readonly calls: Calls,
    private readonly delivery: Delivery,
  ) {}

  subscribe(
    filters: Filters,
    given: Partial<IClientSubscribeOptions>,
    callback: ClientSubscribeCallback | undefined,
  ): void {
    const { options } = this.program.client;
    const { requests, isRepeat } = requestsOf(filters, given, isMqtt5(options));
    if (
      this.#refuses(
        'subscribe',
        requests.map(({ topic }) => topic),
        callback,
      )
    )
      return;
    const news = requests.filter(({ topic, qos }) => isRepeat || qos > this.#qosOf(topic));
    // Without these two, MQTT.js keeps no list, and so sends every call.
    if (options.resubscribe && Number(options.reconnectPeriod) > 0) {
      for (const request of news) this.#kept.set(request.topic, request);
    }
    if (news.length > 0) this.#send(news, callback);
    else if (callback) this.program.call(callback, null, []);
  }

  unsubscribe(filters: string | string[], callback: Callback | undefined): void {
    const { program } = this;
    const topics = [filters].flat();
    if (this.#refuses('unsubscribe', topics, callback)) return;
    for (const topic of topics) this.#kept.delete(topic);
    const answer = (code: number): Parameters<Callback>[1] =>
      ({
        cmd: 'unsuback',
        messageId: this.#ids.next(),
        ...(isMqtt5(program.client.options) && { granted: topics.map(() => code) }),
      }) as Parameters<Callback>[1];
    this.calls.start({
      kind: 'filter',
      // The callback may remove the listener, so the messages that came before the answer go first.
      send: (core) => core.unsubscribe(topics).then(() => callback && this.delivery.caughtUp(false)),
      done: () => callback && program.call(callback, null, answer(0)),
      failed: (cause) => {
        const error = callError('Unsubscribe', cause);
        if (callback && error !== cause) program.call(callback, error, answer(cause.reasonCode ?? 0x80));
        else if (callback || !isClosed(cause)) program.fail(callback, error, 'unsubscribe failed');
      },
    });
  }

  /** Call on each connection. */
  connected(mayLackFilters: boolean): void {
    const { options, disconnecting } = this.program.client;
    if (!options.resubscribe) this.#kept.clear();
    for (const request of this.#kept.values()) {
      if (mayLackFilters && !this.#unanswered.has(request)) this.#missing.add(request);
      if (!disconnecting && this.#missing.delete(request)) this.#send([request], undefined);
    }
  }

  /** At which the client has this filter, or has asked for it. It is -1 if it has not. */
  #qosOf(topic: string): number {
    const request = this.#kept.get(topic);
    return request && !this.#missing.has(request) ? request.qos : -1;
  }

  #refuses(call: string, topics: unknown[], callback: ((error: Error) => unknown) | undefined): boolean {
    const { program } = this;
    const wrong = topics.findIndex((topic) => typeof topic !== 'string' || MISPLACED_WILDCARD.test(topic));
    if (wrong >= 0 || topics.length === 0) {
      const error = new Error(`Invalid topic ${wrong < 0 ? 'empty_topic_list' : String(topics[wrong])}`);
      queueMicrotask(() => program.fail(callback, error, `${call} failed`));
    } else if (program.client.disconnecting) {
      program.fail(callback, new Error('client disconnecting'), `${call} failed`);
    } else {
      return false;
    }
    return true;
  }

  /** Each filter has an outcome of its own, so one that is refused takes no other back. */
  #send(requests: ISubscriptionRequest[], callback: ClientSubscribeCallback | undefined): void {
    const outcomes: (holdfast.QoS | holdfast.MqttError)[] = [];
    let missing = requests.length;
    for (const [index, request] of requests.entries()) {
      const settle = (outcome: holdfast.QoS | holdfast.MqttError): void => {
        this.#unanswered.delete(request);
        this.delivery.awaitsSuback = this.#unanswered.size > 0;
        if (isClosed(outcome)) this.#missing.add(request);
        else if (typeof outcome !== 'number' && this.#kept.get(request.topic) === request)
          this.#kept.delete(request.topic);
        outcomes[index] = outcome;
        if (--missing === 0) this.#answer(requests, outcomes, callback);
      };
      this.#unanswered.add(request);
      this.delivery.awaitsSuback = true;
      this.calls.start({ kind: 'filter', send: (core) => sendTo(core, request), done: settle, failed: settle });
    }
  }

  #answer(
    requests: ISubscriptionRequest[],
    outcomes: (holdfast.QoS | holdfast.MqttError)[],
    callback: ClientSubscribeCallback | undefined,
  ): void {
    const { program } = this;
    const failure = isMqtt5(program.client.options) ? undefined : 0x80;
    const granted = outcomes.map((outcome) =>
      typeof outcome === 'number' ? outcome : (failure ?? outcome.reasonCode ?? 0x80),
    );
    const packet: ISubackPacket = { cmd: 'suback', messageId: this.#ids.next(), granted };
    const at = outcomes.findIndex((outcome) => typeof outcome !== 'number');
    if (at < 0) {
      const grants = requests.map((request, index) => ({ ...request, qos: granted[index] as holdfast.QoS }));
      if (callback) program.call(callback, null, grants, packet);
      return;
    }
    const cause = outcomes[at] as holdfast.MqttError;
    const words = `Subscribe error: ${reasonInWords(granted[at])}`;
    const error = cause.code === 'rejected' ? because(cause, new ErrorWithSubackPacket(words, packet)) : cause;
    if (callback) program.call(callback, error, requests, packet);
    else if (!isClosed(cause)) program.fail(undefined, error, `"${requests[at].topic}" is not subscribed`);
  }
}

function requestsOf(
  filters: Filters,
  shared: Partial<IClientSubscribeOptions>,
  hasOptions: boolean,
): { requests: ISubscriptionRequest[]; isRepeat: boolean } {
  const requestOf = (topic: string, given: Partial<IClientSubscribeOptions> | number | null): ISubscriptionRequest => {
    const { qos, nl = false, rap = false, rh = 0 } = typeof given === 'object' ? (given ?? {}) : { qos: given };
    const plain = { topic, qos: numberOf(qos, 0) as holdfast.QoS };
    return hasOptions ? { ...plain, nl, rap, rh, properties: shared.properties } : plain;
  };
  if (Array.isArray(filters) || Object(filters) !== filters) {
    return {
      requests: [filters as string | string[]].flat().map((topic) => requestOf(topic, shared)),
      isRepeat: false,
    };
  }
  const { resubscribe, ...map } = filters as ISubscriptionMap;
  return {
    requests: Object.entries(map).map(([topic, given]) => requestOf(topic, given)),
    isRepeat: Boolean(resubscribe),
  };
}

function sendTo(
  core: holdfast.MqttClient,
  { topic, qos, nl, rap, rh, properties }: ISubscriptionRequest,
): Promise<holdfast.QoS> {
  return holdfast.sendSubscribe(core, topic, {
    qos,
    noLocal: Boolean(nl),
    retainAsPublished: Boolean(rap),
    retainHandling: RETAIN_HANDLINGS[Number(rh)],
    identifier: properties?.subscriptionIdentifier || undefined,
    userProperties: properties?.userProperties ?? undefined,
  });
}
