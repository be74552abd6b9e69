import { messageOf, MqttError } from '../base/error.js';
import { illegal } from '../wire/packet-error.js';
import type { ReasonPacket } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { Authentication } from './authentication.js';
import type { Authenticator } from './settings.js';

export interface ReauthenticationOwner {
  send(packet: ReasonPacket): void;
  /** The exchange broke off halfway, which leaves the link of no use. */
  fail(thrown: unknown): void;
}

/** One renewal of credentials on an open link. Messages go on meanwhile. */
export class Reauthentication {
  readonly done: Promise<void>;
  #expected: { resolve(packet: ReasonPacket): void; reject(error: MqttError): void } | undefined;
  #breakOff: ((error: MqttError) => void) | undefined;

  constructor(
    authenticator: Authenticator,
    private readonly owner: ReauthenticationOwner,
  ) {
    this.done = new Promise((resolve, reject) => {
      this.#breakOff = reject;
      this.#run(new Authentication(authenticator)).then(resolve, reject);
    });
  }

  get awaitsBroker(): boolean {
    return this.#expected !== undefined;
  }

  receive(packet: ReasonPacket): void {
    const expected = this.#expected;
    if (!expected) throw illegal('AUTH came unasked');
    this.#expected = undefined;
    expected.resolve(packet);
  }

  linkEnded(error: MqttError): void {
    this.#breakOff?.(error);
    this.#expected?.reject(error);
  }

  async #run(authentication: Authentication): Promise<void> {
    const properties = await authentication.start().catch((cause: unknown) => {
      throw new MqttError('rejected', `reauthenticate failed: ${messageOf(cause)}`, { cause });
    });
    try {
      let reply = await this.#ask({ type: 'auth', reasonCode: ReasonCode.ReAuthenticate, properties });
      while (reply.reasonCode !== ReasonCode.Success) reply = await this.#ask(await authentication.answer(reply));
      await authentication.finish(reply.properties);
    } catch (thrown) {
      this.owner.fail(thrown);
      throw thrown;
    }
  }

  #ask(packet: ReasonPacket): Promise<ReasonPacket> {
    return new Promise((resolve, reject) => {
      this.#expected = { resolve, reject };
      this.owner.send(packet);
    });
  }
}
