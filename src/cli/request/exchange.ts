import { randomUUID } from 'node:crypto';
import { quoted } from '../../base/text.js';
import { ReasonCode, tap, type ConnectionInfo, type Message, type MqttClient, type QoS } from '../../index.js';
import { COMMAND_ADVICE } from '../advice.js';
import { Failure } from '../failure.js';
import { lostOnMqtt311, type Properties } from '../properties.js';
import { say } from '../terminal.js';
import { counted } from '../words.js';

export interface Question {
  topic: string;
  payload: Buffer;
  qos: QoS;
  properties: Properties;
  replyTopic: string | undefined;
}

/**
 * One request and its reply. The client's own `request()` would not do: as for `mosquitto_rr`, a reply needs no
 * correlation data, nor MQTT 5.
 */
export class Exchange {
  readonly #correlationData: Buffer;
  #replyTopic = '';
  #step: 'subscribing' | 'sending' | 'waiting' | 'unheard' = 'subscribing';
  #hasHeardItself = false;
  #othersReplies = 0;

  constructor(
    private readonly client: MqttClient,
    private readonly question: Question,
    /** When the command gives up, by `performance.now()`. */
    private readonly deadline: number,
  ) {
    this.#correlationData = question.properties.correlationData ?? Buffer.from(randomUUID());
  }

  async reply(): Promise<Message> {
    const { client, question } = this;
    const connection = await client.ready();
    const unsupported = lostOnMqtt311(question.properties, client);
    if (unsupported) throw unsupported;
    this.#replyTopic = question.replyTopic ?? defaultReplyTopic(client, connection);
    return new Promise((resolve, reject) => {
      const hear = (message: Message): void => {
        if (this.#isReply(message)) resolve(message);
      };
      tap(client, this.#replyTopic, hear, { qos: question.qos === 0 ? 0 : 1 })
        .then(({ ended }) => Promise.all([this.#send(connection), ended.then((error) => error && reject(error))]))
        .catch(reject);
    });
  }

  /** How far it has come without a reply. */
  state(withAdvice: boolean): string {
    const { client, question } = this;
    if (this.#step === 'subscribing') return 'the request was not sent';
    if (this.#step === 'sending') return 'the broker has not confirmed the request, which may have arrived';
    const parts = [`no reply came on ${quoted(this.#replyTopic)}`];
    const others = this.#othersReplies;
    if (others > 0) parts.push(`${counted(others, 'message')} there had the correlation data of another request`);
    if (question.qos === 0 && (client.stats().reconnects > 0 || !client.connection))
      parts.push(`it may have been lost with the connection (${COMMAND_ADVICE.usePubQos1})`);
    const isJustSlow = withAdvice && parts.length === 1 && this.#step === 'waiting';
    return parts.join('; ') + (isJustSlow ? `. ${COMMAND_ADVICE.waitLonger}` : '');
  }

  async #send({ protocolVersion }: ConnectionInfo): Promise<void> {
    const { topic, payload, qos, properties } = this.question;
    const address = { responseTopic: this.#replyTopic, correlationData: this.#correlationData };
    this.#step = 'sending';
    const { reasonCode } = await this.client.publish(topic, payload, {
      // A device that is offline must not carry out, days later, a request that was given up.
      messageExpirySeconds: Math.max(1, Math.ceil((this.deadline - performance.now()) / 1000)),
      ...properties,
      ...(protocolVersion === 5 && address),
      qos,
    });
    this.#step = reasonCode === ReasonCode.NoMatchingSubscribers ? 'unheard' : 'waiting';
    // It goes on waiting, since a plug-in of the broker can answer without a subscription.
    if (this.#step === 'unheard') say(`nobody is subscribed to ${quoted(topic)}`);
  }

  #isReply({ topic, payload, correlationData }: Message): boolean {
    const { question } = this;
    if (this.#step === 'subscribing') return false;
    if (!this.#hasHeardItself && topic === question.topic && question.payload.equals(payload)) {
      this.#hasHeardItself = true;
      return false;
    }
    if (!correlationData || this.#correlationData.equals(correlationData)) return true;
    this.#othersReplies++;
    return false;
  }
}

/** The topic that the client's own `request()` uses, so that one access rule serves both. */
function defaultReplyTopic({ clientId }: MqttClient, { protocolVersion, responseInformation }: ConnectionInfo): string {
  if (protocolVersion === 4) {
    throw new Failure(`on MQTT 3.1.1 a request cannot say where to reply. ${COMMAND_ADVICE.giveReplyTopic}`);
  }
  return `${responseInformation?.replace(/\/?#?$/, '') || 'replies'}/${clientId.replace(/[+#]/g, '_')}`;
}
