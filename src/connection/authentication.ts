import { messageOf } from '../base/error.js';
import { illegal } from '../wire/packet-error.js';
import { MAX_STRING_BYTES, type Properties, type ReasonPacket } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { Authenticator } from './settings.js';

/** The client's side of one exchange of AUTH packets. An error of the user's authenticator says which step it was. */
export class Authentication {
  #runningStep: string | undefined;

  constructor(private readonly authenticator: Authenticator) {}

  /** For a timeout, if it is the user's code that has not returned. */
  get stalled(): string | undefined {
    return this.#runningStep && `authenticator.${this.#runningStep}() did not finish`;
  }

  async start(): Promise<Properties> {
    return this.#carrying(await this.#run('start', () => this.authenticator.start?.()));
  }

  async answer({ reasonCode, properties }: ReasonPacket): Promise<ReasonPacket> {
    const { authenticator } = this;
    if (reasonCode !== ReasonCode.ContinueAuthentication) throw illegal('AUTH came with a reason that does not fit');
    if (properties.authenticationMethod !== authenticator.method) throw illegal('AUTH names another method');
    if (!authenticator.challenge)
      throw new Error('the broker sent a challenge, and the authenticator has no challenge()');
    const data = await this.#run('challenge', () => authenticator.challenge?.(properties.authenticationData));
    return { type: 'auth', reasonCode, properties: this.#carrying(data) };
  }

  async finish({ authenticationMethod, authenticationData }: Properties): Promise<void> {
    if ((authenticationMethod ?? this.authenticator.method) !== this.authenticator.method) {
      throw illegal('the broker accepted another authentication method'); // [MQTT-4.12.0-5]
    }
    await this.#run('finish', () => this.authenticator.finish?.(authenticationData));
  }

  #carrying(data: unknown): Properties {
    if (data !== undefined && !(ArrayBuffer.isView(data) && data.byteLength <= MAX_STRING_BYTES)) {
      throw new Error('the authenticator must return a Uint8Array of at most 65,535 bytes, or undefined');
    }
    const authenticationData = data && new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
    return { authenticationMethod: this.authenticator.method, authenticationData };
  }

  async #run(step: string, call: () => unknown): Promise<unknown> {
    this.#runningStep = step;
    try {
      return await call();
    } catch (cause) {
      throw new Error(`authenticator.${step}() failed: ${messageOf(cause)}`, { cause });
    } finally {
      this.#runningStep = undefined;
    }
  }
}
