import {
  context,
  metrics,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Attributes,
  type Context,
  type MeterProvider,
  type Span,
  type SpanOptions,
  type Tracer,
  type TracerProvider,
} from '@opentelemetry/api';
import { parseBrokerUrl } from '../base/broker-url.js';
import { messageOf, MqttError } from '../base/error.js';
import type { Message } from '../client/message.js';
import type { Observed, Observer, Sending } from '../client/telemetry.js';
import { splitShare } from '../wire/topics.js';
import type { Carrier } from './carrier.js';
import { instrumentsOf, observeUntilClosed, type Instruments } from './meters.js';
import { runIn, safely } from './safely.js';

type Subject = Message | Message[];
type Operation = 'send' | 'receive' | 'process';
/** Anything can be thrown, undefined too. */
type Failure = { readonly thrown: unknown } | undefined;

const SCOPE = 'holdfast-mqtt';

/** The spans and metrics of one client, by the semantic conventions for messaging. */
export class ClientObserver implements Observer {
  readonly #client: Observed;
  readonly #carrier: Carrier;
  readonly #tracer: Tracer | undefined;
  readonly #instruments: Instruments | undefined;
  /** The context of the last attempt that failed. */
  readonly #failedIn = new WeakMap<Subject, Context>();
  #server: { readonly broker: string | undefined; readonly attributes: Attributes | undefined } | undefined;

  constructor(client: Observed, carrier: Carrier, tracers: TracerProvider = trace, meters: MeterProvider = metrics) {
    this.#client = client;
    this.#carrier = carrier;
    this.#tracer = safely(() => tracers.getTracer(SCOPE));
    const meter = safely(() => meters.getMeter(SCOPE));
    this.#instruments = meter && safely(() => instrumentsOf(meter));
    if (meter) safely(() => observeUntilClosed(meter, client));
  }

  traceFields(): readonly string[] {
    return this.#carrier.fields();
  }

  send(topic: string, payloadBytes: number, given: Message['userProperties']): Sending {
    const startedAt = performance.now();
    const attributes = this.#spanAttributes('send');
    attributes['messaging.destination.name'] = topic;
    attributes['messaging.message.body.size'] = payloadBytes;
    const options = { kind: SpanKind.PRODUCER, attributes, links: this.#carrier.links(given) };
    const { span, active } = this.#start('send', options, safely(() => context.active()) ?? ROOT_CONTEXT);
    return {
      userProperties: this.#carrier.write(active, given),
      end: (error) => {
        const outcome = this.#end(span, 'send', error && { thrown: error });
        safely(() => {
          this.#instruments?.sent.add(1, outcome);
          this.#instruments?.sendSeconds.record(secondsSince(startedAt), outcome);
        });
      },
    };
  }

  consumed(message: Message, filter: string | undefined): void {
    this.#carrier.claim(message);
    safely(() => this.#instruments?.consumed.add(1, { ...this.#attributes('receive'), ...groupOf(filter) }));
  }

  async process(subject: Subject, filter: string | undefined, handler: () => unknown): Promise<void> {
    const startedAt = performance.now();
    const group = groupOf(filter);
    const attributes = { ...this.#spanAttributes('process'), ...group };
    if (filter !== undefined) attributes['messaging.destination.template'] = filter;
    const options: SpanOptions = { kind: SpanKind.CONSUMER, attributes };
    if (Array.isArray(subject)) {
      const [{ topic }] = subject;
      if (subject.every((message) => message.topic === topic)) attributes['messaging.destination.name'] = topic;
      attributes['messaging.batch.message_count'] = subject.length;
      options.links = subject.flatMap((message) => this.#carrier.links(message.userProperties));
    } else {
      attributes['messaging.destination.name'] = subject.topic;
      attributes['messaging.message.body.size'] = subject.payload.length;
    }
    const name = filter === undefined ? 'process' : `process ${filter}`;
    const { span, active } = this.#start(name, options, this.#parentOf(subject));
    let failure: Failure;
    try {
      await runIn(active, handler);
    } catch (thrown) {
      failure = { thrown };
      this.#failedIn.set(subject, active);
      throw thrown;
    } finally {
      const outcome = this.#end(span, 'process', failure);
      safely(() => this.#instruments?.processSeconds.record(secondsSince(startedAt), { ...outcome, ...group }));
    }
  }

  within(subject: Subject, work: () => unknown): Promise<unknown> {
    return runIn(this.#failedIn.get(subject) ?? this.#parentOf(subject), work);
  }

  detached(work: () => unknown): Promise<unknown> {
    return runIn(ROOT_CONTEXT, work);
  }

  #parentOf(subject: Subject): Context {
    return Array.isArray(subject) ? ROOT_CONTEXT : this.#carrier.read(subject.userProperties);
  }

  #start(name: string, options: SpanOptions, parent: Context): { span: Span | undefined; active: Context } {
    const span = safely(() => this.#tracer?.startSpan(name, options, parent));
    return { span, active: (span && safely(() => trace.setSpan(parent, span))) ?? parent };
  }

  /** Names the broker anew, since it may have changed. Returns the attributes for the operation's metrics. */
  #end(span: Span | undefined, operation: Operation, failure: Failure): Attributes {
    const outcome = this.#attributes(operation);
    if (failure) outcome['error.type'] = safely(() => typeOf(failure.thrown)) ?? '_OTHER';
    safely(() => {
      span?.setAttributes(outcome);
      if (failure) span?.setStatus({ code: SpanStatusCode.ERROR, message: messageOf(failure.thrown) });
    });
    safely(() => span?.end());
    return outcome;
  }

  #spanAttributes(operation: Operation): Attributes {
    const attributes = this.#attributes(operation);
    const { clientId } = this.#client;
    if (clientId !== '') attributes['messaging.client.id'] = clientId;
    return attributes;
  }

  /** Only what has few values, since each one makes a series of a metric. */
  #attributes(operation: Operation): Attributes {
    const broker = this.#client.connection?.broker;
    if (broker !== this.#server?.broker) {
      this.#server = { broker, attributes: broker === undefined ? undefined : safely(() => serverOf(broker)) };
    }
    return {
      'messaging.system': 'mqtt',
      'messaging.operation.name': operation,
      'messaging.operation.type': operation,
      ...this.#server?.attributes,
    };
  }
}

function serverOf(broker: string): Attributes {
  const { scheme, host, port, path } = parseBrokerUrl(broker);
  return scheme === 'unix' ? { 'server.address': path } : { 'server.address': host, 'server.port': port };
}

/** A subscription with several filters has a group if they all name the same one. */
function groupOf(filter: string | undefined): Attributes {
  const groups = new Set(filter?.split(', ').map((one) => splitShare(one).group));
  const [group] = groups;
  return group && groups.size === 1 ? { 'messaging.consumer.group.name': group } : {};
}

/** A subclass inherits the name of its base, so its own class is named unless it has set a name. */
function typeOf(thrown: unknown): string | undefined {
  if (thrown instanceof MqttError) return thrown.code;
  const { name, constructor } = Object(thrown) as { name?: unknown; constructor?: { name: string } };
  if (typeof name !== 'string') return undefined;
  const isInherited = name in globalThis && !Object.hasOwn(thrown as object, 'name');
  return (isInherited && constructor?.name) || name;
}

function secondsSince(start: number): number {
  return (performance.now() - start) / 1000;
}
