import { setTimeout as sleep } from 'node:timers/promises';
import { ScriptedBroker, settle } from '../support/scripted-broker.js';
import { afterTest } from './support.js';

/** Waits in real time, which a store needs and virtual time does not give it. */
export async function until(isDone: () => unknown): Promise<void> {
  for (let tries = 0; !isDone(); tries++) {
    if (tries === 10_000) throw new Error(`Waited in vain for ${isDone}`);
    await sleep(2);
  }
}

/** One run of a program, on virtual time. Its broker has not answered CONNECT until `goOnline`. */
export class Run {
  readonly broker = new ScriptedBroker();
  readonly client;

  constructor(options) {
    this.client = this.broker.client(options);
    afterTest(() => this.stop());
  }

  /** Resolves once the store, if there is one, is open. */
  static async start(options): Promise<Run> {
    const run = new Run(options);
    await until(() => run.broker.link ?? run.client.state === 'closed');
    await settle();
    return run;
  }

  /** The PUBLISH packets on the latest link. */
  get sent() {
    return this.broker.link.packets.filter(({ type }) => type === 'publish');
  }

  get texts(): string[] {
    return this.sent.map(({ text }) => text);
  }

  get errors(): string[] {
    return this.broker.logs.filter(({ level }) => level === 'error').map(({ message }) => message);
  }

  /** Each dropped message as its text and its error's code. */
  get dropped(): string[][] {
    return this.broker.heard('dropped').map(({ payload, error }) => [Buffer.from(payload).toString(), error.code]);
  }

  async goOnline({ acknowledging = true, ...connack } = {}) {
    await until(() => !this.broker.link.closed);
    const { link } = this.broker;
    if (acknowledging) link.acknowledgeAll();
    link.connect = await link.accept(connack);
    return link;
  }

  /** Connects, and resolves with the texts that the broker has got once the queue is empty. */
  async drain(connack = {}): Promise<string[]> {
    await this.goOnline(connack);
    await this.client.flush();
    return this.texts;
  }

  enqueue(texts: unknown[], options = {}): Promise<unknown> {
    return Promise.all(texts.map((text) => this.client.enqueue('t', String(text), options)));
  }

  stop(): Promise<void> {
    return this.client.close({ timeoutMs: 0 });
  }
}
