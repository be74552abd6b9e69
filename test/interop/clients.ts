import { randomUUID } from 'node:crypto';
import { connect, type ClientOptions, type QoS } from '../../src/index.js';
import { WIDE_WINDOW } from '../support/mosquitto.js';
import { startProxy, type CutPlan } from '../support/proxy.js';
import type { Broker } from './brokers.js';
import { afterTest, Program, until } from './harness.js';

/** A connected client that is quick to reconnect, keeps its warnings and losses, and is closed after the test. */
export async function join(brokers: ClientOptions['brokers'], options: Partial<ClientOptions> = {}) {
  const warnings: string[] = [];
  const keep = (_fields: object, message: string) => void warnings.push(message);
  const logger = { debug() {}, info() {}, warn: keep, error: keep };
  const client = await connect({ brokers, logger, reconnect: { minDelayMs: 1, maxDelayMs: 20 }, ...options });
  afterTest(() => client.close({ timeoutMs: 0 }));
  const mishaps: string[] = [];
  client.on('sessionLost', () => mishaps.push('sessionLost'));
  client.on('dropped', ({ error }) => mishaps.push(`dropped: ${error.code}`));
  return Object.assign(client, { warnings, mishaps });
}

export type Client = Awaited<ReturnType<typeof join>>;

/** Subscribes, and keeps the text of every message. */
export async function collect(client: Client, filter: string, qos: QoS = 1) {
  const texts: string[] = [];
  const subscription = await client.subscribe(filter, { qos });
  void subscription.forEach((message) => texts.push(message.text()));
  return {
    texts,
    /** Resolves with all the texts once this one is among them. */
    async upTo(last: string): Promise<string[]> {
      await until(
        () => texts.includes(last),
        () => `${texts.length} messages came, up to "${texts.at(-1)}", but not "${last}"`,
      );
      return texts;
    },
  };
}

export async function publishAll(client: Client, topic: string, texts: string[], qos: QoS = 1): Promise<void> {
  await Promise.all(texts.map((text) => client.publish(topic, text, { qos })));
}

export async function proxyTo(broker: Broker, cuts?: CutPlan) {
  const proxy = await startProxy(broker.port, cuts);
  afterTest(() => proxy.close());
  return proxy;
}

/** `input` is its stdin, for `-l` and `-s`. */
export async function mosquittoPub(broker: Broker, args: string[], input: string | Uint8Array = ''): Promise<void> {
  const program = tool('mosquitto_pub', broker, args);
  program.child.stdin.end(input);
  if ((await program.exited) !== 0) throw new Error(`mosquitto_pub failed: ${program.stderr}`);
}

/** On a busy machine, `mosquitto_pub -l` now and then sends every line and never exits. So nothing waits for that. */
export function startPublishingLines(broker: Broker, args: string[], lines: string[]): void {
  tool('mosquitto_pub', broker, [...args, '-l']).child.stdin.end(`${lines.join('\n')}\n`);
}

/** Resolves once it is subscribed, which a retained message on a topic of its own shows. */
export async function mosquittoSub(broker: Broker, args: string[]) {
  const marker = `subscribed/${randomUUID()}`;
  await mosquittoPub(broker, ['-t', marker, '-m', 'yes', '-r', '-q', '1']);
  const program = tool('mosquitto_sub', broker, [...args, ...WIDE_WINDOW, '-t', marker]);
  await program.printed(/\n/);
  return {
    /** Resolves with a line for each message, once there are at least that many. */
    async lines(count: number): Promise<string[]> {
      await program.until(() => program.lines.length > count);
      return program.lines.slice(1);
    },
  };
}

function tool(name: string, broker: Broker, args: string[]): Program {
  return new Program(name, ['-h', '127.0.0.1', '-V', 'mqttv5', ...broker.toolArguments, ...args]);
}
