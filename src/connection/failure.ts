import { ADVICE, advised } from '../base/advice.js';
import { MqttError, type MqttErrorDetails } from '../base/error.js';
import { reasonInWords } from '../session/refusal.js';
import type { Properties } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { ReconnectSettings } from './settings.js';

/** Why an attempt failed or a link ended, and where the broker would rather have us. */
export class Failure extends Error {
  constructor(
    readonly error: MqttError,
    readonly serverReference?: string,
  ) {
    super(error.message);
  }

  /** The message starts with the broker, so that several can be listed. */
  static of(code: MqttError['code'], broker: string, words: string, details?: MqttErrorDetails): Failure {
    return new Failure(new MqttError(code, `${broker}: ${words}`, { ...details, broker }));
  }

  /** From a CONNACK that refuses, or a DISCONNECT. */
  static told(
    code: MqttError['code'],
    broker: string,
    reasonCode: number,
    properties: Properties,
    { followRedirects }: ReconnectSettings,
  ): Failure {
    const { reasonString, serverReference } = properties;
    const redirects = reasonCode === ReasonCode.UseAnotherServer || reasonCode === ReasonCode.ServerMoved;
    const reference = redirects ? serverReference : undefined;
    let words = reasonCode === ReasonCode.Success ? 'a normal disconnection' : reasonInWords(reasonCode, properties);
    if (code === 'connection-lost') words = `the broker closed the connection: ${words}`;
    if (reference) words += `: it names ${reference.replace(/[^\s/]*@|\?\S*/g, '')}`;
    if (reference && !followRedirects) words = advised(words, ADVICE.followRedirect);
    if (reasonCode === ReasonCode.SessionTakenOver) words = advised(words, ADVICE.ownClientId);
    return new Failure(Failure.of(code, broker, words, { reasonCode, reasonString }).error, reference);
  }

  /** The same, with this advice after its words. */
  with(advice: readonly (string | false | undefined)[]): Failure {
    const { code, message, broker, reasonCode, reasonString, cause } = this.error;
    const details = { broker, reasonCode, reasonString, cause };
    return new Failure(new MqttError(code, advised(message, ...advice), details), this.serverReference);
  }
}
