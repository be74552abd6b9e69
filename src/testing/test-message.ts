import type { MqttError } from '../base/error.js';
import { consoleLogger } from '../base/logger.js';
import { filtersOf } from '../client/checks/calls.js';
import { MESSAGE_OPTIONS, propertiesOf, PUBLISH_OPTIONS, qosOf } from '../client/checks/message.js';
import { fields, type Fields } from '../client/checks/names.js';
import * as check from '../client/checks/values.js';
import { ReceivedMessage, type Message, type MessageHost } from '../client/message.js';
import type { MessageOptions, Payload } from '../client/options.js';
import { asBuffer } from '../wire/bytes.js';
import { NEVER_EXPIRES, type PublishPacket } from '../wire/packets.js';

/** What the publisher of a {@link testMessage} gave it, and how it came. */
export interface TestMessageOptions extends MessageOptions {
  /** Default false. */
  duplicate?: boolean | undefined;
  /** Default: its topic. */
  filters?: string[] | undefined;
}

/** A message that records what a handler does with it. */
export interface TestMessage extends Message {
  /** Whether `ack()` was called. */
  readonly isAcknowledged: boolean;
  /** What `reply()` has sent, in order, as the asker would get it. */
  readonly replies: readonly Message[];
}

const OPTIONS = [...MESSAGE_OPTIONS, 'duplicate', 'filters'] as const;
type Given = Fields<(typeof OPTIONS)[number]>;

/**
 * Makes a message for a unit test of a handler, with no client or broker. It checks its arguments as `publish()` does, and
 * throws `'invalid-argument'`. As on a real message, `reply()` rejects unless there is a `responseTopic`.
 */
export function testMessage(topic: string, payload: Payload, options?: TestMessageOptions): TestMessage {
  return new RecordingMessage(topic, payload, fields(options, 'the options of testMessage()', OPTIONS));
}

/** It is the client's own class, so that `json()` and `reply()` do in a test just what they do in production. */
class RecordingMessage extends ReceivedMessage implements TestMessage {
  isAcknowledged = false;
  readonly replies: readonly Message[];
  readonly #filters: readonly string[];

  constructor(topic: unknown, payload: unknown, options: Given) {
    const replies: Message[] = [];
    super(recordingHost(replies), packetOf(topic, payload, options), undefined);
    this.replies = replies;
    this.#filters = filtersOf(options.filters ?? this.topic).sort();
  }

  override get filters(): readonly string[] {
    return this.#filters;
  }

  override ack(): void {
    this.isAcknowledged = true;
  }
}

/** A message that is in no inbox uses only these parts of its host. The clock stands still, so an expiry reads as it was given. */
function recordingHost(replies: Message[]): MessageHost {
  const context = {
    clock: { now: () => 0 },
    log: consoleLogger(),
    refusePublish: (_: string, error: MqttError) => Promise.reject(error),
  };
  const publish: MessageHost['publish'] = (topic, payload, options) =>
    new Promise((resolve) => {
      replies.push(new RecordingMessage(topic, payload, fields(options, 'the options of reply()', PUBLISH_OPTIONS)));
      resolve({ reasonCode: 0 });
    });
  return { context, publish } as MessageHost;
}

function packetOf(topic: unknown, payload: unknown, options: Given): PublishPacket {
  const bytes = asBuffer(check.payload(payload, 'the payload'));
  const properties = propertiesOf(options, bytes, '');
  return {
    type: 'publish',
    topic: check.topic(topic, 'the topic'),
    payload: bytes,
    qos: qosOf(options.qos, 'qos'),
    retain: check.flag(options.retain, 'retain') ?? false,
    dup: check.flag(options.duplicate, 'duplicate') ?? false,
    packetId: 0,
    properties: {
      ...properties,
      correlationData: properties.correlationData && asBuffer(properties.correlationData),
      messageExpiryInterval: check.integer(options.messageExpirySeconds, 'messageExpirySeconds', 0, NEVER_EXPIRES),
    },
  };
}
