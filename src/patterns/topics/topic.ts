import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Message, MqttClient, Payload, PublishOptions, PublishResult } from '../../core.js';
import { checkClient, checkOptions, invalid, wrong } from '../checks.js';
import { formatOf, type Codec } from './codec.js';
import { Pattern } from './pattern.js';

/** The parameters of a pattern: for `'sites/{site}/{...rest}'`, `{ site: string; rest: string }`. */
export type TopicParams<Text extends string> = string extends Text
  ? Record<string, string>
  : Text extends `${string}{${infer Name}}${infer Tail}`
    ? {
        [
          Key in
            | (Name extends `...${infer Rest}` ? Rest : Name)
            | (Tail extends `${string}{${string}` ? keyof TopicParams<Tail> : never)
        ]: string;
      }
    : Record<string, never>;

/** A message, with what its {@link Topic} has read from it. */
export interface TopicMessage<Params, T> {
  params: Params;
  value: T;
  message: Message;
}

/**
 * The topics of one pattern, and the format of their payloads. Readers get a `T`, and publishers give an `Input`: the two
 * differ if a schema transforms. Whatever does not fit fails with `'invalid-argument'`. Every method is bound.
 */
export interface Topic<Params, T, Input = T> {
  /** A value stays one level: it may not be empty, hold `/`, `+` or `#`, or start the topic with `$`. `{...rest}` may hold `/`. */
  readonly name: (params: Params) => string;
  /** A `{name}` that is left out becomes `+`, and a `{...rest}` becomes `#`. One that is given as `undefined` is refused. */
  readonly filter: (params?: Partial<Params>) => string;
  /** The parameters of any topic that `filter()` matches. An empty level is `''`, and so is a `{...rest}` with no level. */
  readonly match: (name: string) => Params | undefined;
  /** Throws if the message has another topic, or if its payload does not fit. */
  readonly read: (message: Message) => TopicMessage<Params, T>;
  /** Checks the parameters and the value, and is otherwise {@link MqttClient.publish}: it keeps the order, and never throws. */
  publish(client: MqttClient, params: Params, value: Input, options?: PublishOptions): Promise<PublishResult>;
  /** The same for {@link MqttClient.enqueue}. */
  enqueue(client: MqttClient, params: Params, value: Input, options?: PublishOptions): Promise<void>;
}

/**
 * Describes topics whose payloads are JSON, checked by a synchronous Standard Schema, as of zod or valibot. A level of the
 * pattern is fixed text, a `{name}` or, at the end, a `{...name}`. A pattern that cannot work throws `'invalid-argument'`.
 *
 * @example
 * ```ts
 * const readings = topic('sites/{site}/devices/{id}', z.object({ celsius: z.number() }));
 * await readings.publish(client, { site: 'oslo', id: '7' }, { celsius: 21 });
 * ```
 */
export function topic<Text extends string, Schema extends StandardSchemaV1>(
  pattern: Text,
  schema: Schema,
): Topic<TopicParams<Text>, StandardSchemaV1.InferOutput<Schema>, StandardSchemaV1.InferInput<Schema>>;
/** Describes topics whose payloads a codec writes and reads. */
export function topic<Text extends string, T>(pattern: Text, codec: Codec<T>): Topic<TopicParams<Text>, T>;
/** Describes topics whose payloads are plain bytes. */
export function topic<Text extends string>(pattern: Text): Topic<TopicParams<Text>, Message['payload'], Payload>;
export function topic(text: string, given?: unknown): Topic<Record<string, string>, unknown> {
  const pattern = new Pattern(text);
  const format = formatOf(given);

  function read(message: Message): TopicMessage<Record<string, string>, unknown> {
    const name = topicOf(message);
    const params = pattern.match(name);
    if (!params) throw invalid(`the topic "${name}" does not match "${text}"`);
    return { params, value: format.read(message), message };
  }

  function send(
    call: 'publish' | 'enqueue',
    client: MqttClient,
    params: unknown,
    value: unknown,
    options?: PublishOptions,
  ): Promise<unknown> {
    let name = text;
    try {
      checkClient(client, `the first argument of ${call}()`);
    } catch (error) {
      return Promise.reject(error as Error);
    }
    try {
      checkOptions(options, call);
      name = pattern.name(params);
      const payload = format.write(value, name);
      const { contentType } = format;
      const isComplete = contentType === undefined || options?.contentType !== undefined;
      return client[call](name, payload, isComplete ? options : { ...options, contentType });
    } catch (error) {
      return client[call](name, '', optionsThatThrow(error));
    }
  }

  return {
    name: (params) => pattern.name(params),
    filter: (params) => pattern.filter(params),
    match(name: unknown) {
      if (typeof name !== 'string') throw wrong('the argument of match()', 'a topic, such as message.topic', name);
      return pattern.match(name);
    },
    read,
    publish: (client, params, value, options) =>
      send('publish', client, params, value, options) as Promise<PublishResult>,
    enqueue: (client, params, value, options) => send('enqueue', client, params, value, options) as Promise<void>,
  };
}

export function topicOf(message: unknown): string {
  const name = (message as Partial<Message> | null | undefined)?.topic;
  if (typeof name !== 'string') throw wrong('the message', 'a Message', message);
  return name;
}

/**
 * Has the client refuse a call with this error, as it does for a bad argument of its own. It logs the error and rejects, so
 * bad data in a call that nobody awaits neither ends the process nor goes unseen.
 */
function optionsThatThrow(error: unknown): PublishOptions {
  return {
    get signal(): never {
      throw error;
    },
  };
}
