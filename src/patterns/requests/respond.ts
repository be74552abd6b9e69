import { MqttError, type MaybePromise, type Message, type Payload } from '../../core.js';
import { bytesOf } from '../bytes.js';
import { checkFunction, wrong } from '../checks.js';
import { logFailure, messageOf } from '../failures.js';
import { responders, type Serve } from '../responders.js';
import { Answers, type Answer } from './answers.js';
import { ERROR_PROPERTY, RESPONDER_PROPERTY } from './properties.js';

/** An `MqttError` shows no more, and this many always fit in a property. */
const MOST_CHARACTERS = 4_000;

/**
 * Makes a handler for `forEach()`, `listen()` or a route, which replies with what `handler` returns: an empty payload for
 * `undefined`. A throw is logged, and becomes a reply with its message, which `request()` turns into `'remote-error'`.
 *
 * A repeat of a request gets the first answer, and does not run again. That memory holds 10,000 answers and 64 MiB, each for
 * 5 minutes. Call `respond()` once for each client.
 *
 * @example
 * ```ts
 * await client.listen('shout', respond((request) => request.text().toUpperCase()));
 * ```
 */
export function respond<Request extends Message | { readonly message: Message } = Message>(
  handler: (request: Request) => MaybePromise<Payload | undefined> | MaybePromise<void>,
): (request: Request) => Promise<void> {
  checkFunction(handler, 'the handler');
  const answers = new Answers();
  const name = Math.random().toString(36).slice(2);

  async function answerTo({ topic, logger }: Message, read: () => unknown): Promise<Answer> {
    try {
      const result: unknown = await handler(read() as Request);
      return { payload: result === undefined ? '' : bytesOf(result, "the responder's answer") };
    } catch (error) {
      logFailure(logger, 'a request failed', error, { topic });
      return { payload: '', error: wordsOf(error) };
    }
  }

  const serve: Serve = async (message, read) => {
    if (message.responseTopic !== undefined) {
      await deliver(message, await answers.once(message, () => answerTo(message, read)), name);
      return;
    }
    try {
      await handler(read() as Request);
    } catch (error) {
      // There is no caller to tell, and a throw would let any publisher stop the service.
      logFailure(message.logger, 'a request with no response topic failed', error, { topic: message.topic });
    }
  };

  const responder = async (request: Request): Promise<void> => serve(messageIn(request), () => request);
  responders.set(responder, serve);
  return responder;
}

/** A route's handler gets the message along with its parameters and value. */
function messageIn(request: unknown): Message {
  const { message = request } = Object(request) as { message?: unknown };
  if (!('reply' in Object(message))) throw wrong('the request', 'one received message', request);
  return message as Message;
}

/** If the answer cannot go, its caller is told why, or failing that just that it has failed. */
async function deliver(request: Message, answer: Answer, name: string): Promise<void> {
  const failure = await send(request, answer, name);
  if (!failure) return;
  const error = `the reply could not be sent: ${wordsOf(failure)}`;
  if ((await send(request, { payload: '', error }, name))?.code === 'too-large')
    await send(request, { payload: '', error: '' }, name);
}

/** Resolves with the failure, which the client has logged. After `close()` it rejects, so that the broker keeps the request. */
async function send(request: Message, { payload, error }: Answer, name: string): Promise<MqttError | undefined> {
  const userProperties: [string, string][] = [[RESPONDER_PROPERTY, name]];
  if (error !== undefined) userProperties.push([ERROR_PROPERTY, error]);
  try {
    // A request at QoS 0 may come from a broker that has no other.
    await request.reply(payload, { qos: request.qos === 0 ? 0 : 1, userProperties });
    return undefined;
  } catch (failure) {
    if (!(failure instanceof MqttError) || failure.code === 'closed') throw failure;
    return failure;
  }
}

/** The message of what was thrown, as MQTT allows it in a property. Some messages quote the stack of another error. */
function wordsOf(thrown: unknown): string {
  const message = messageOf(thrown) ?? '';
  return (message.length > MOST_CHARACTERS ? `${message.slice(0, MOST_CHARACTERS - 1)}…` : message)
    .replace(/\n {4,}at .*/g, '')
    .replace(/[\t\n\r]+/g, ' ')
    .replace(/[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/gu, '\ufffd')
    .trim();
}
