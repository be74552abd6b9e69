import type { ConnectionInfo } from '../../index.js';
import type { Output } from '../output.js';
import { inFlags, numeral, size } from '../words.js';
import { diagnose, type Step } from './cures.js';

const NAMES: Record<Step, string> = {
  dns: 'DNS',
  tcp: 'TCP',
  tls: 'TLS',
  websocket: 'WebSocket',
  connack: 'CONNECT',
  subscribe: 'Subscribe',
  publish: 'Publish',
  receive: 'Round trip',
};
/** From here up, a limit on the packet size is the protocol's own. */
const NO_PACKET_LIMIT = 268_435_455;

export function isStep(name: unknown): name is Step {
  return typeof name === 'string' && Object.hasOwn(NAMES, name);
}

/** Prints each finding as it is made. */
export class Report {
  constructor(private readonly output: Output) {}

  passed(step: Step, ms: number, outcome: string): void {
    this.#row('ok', step, ms, outcome);
  }

  failed(step: Step, ms: number, words: string, reasonCode?: number): void {
    const { cause, cure } = diagnose(step, inFlags(words), reasonCode);
    this.#row('FAILED', step, ms, cause);
    this.output.line();
    this.output.line(`Likely cure: ${cure}.`);
  }

  limits({ broker, limits, keepAliveSeconds }: ConnectionInfo): void {
    const yesOrNo = (available: boolean): string => (available ? 'yes' : 'no');
    const rows = {
      'Highest QoS': String(limits.maximumQos),
      'Messages in flight': numeral(limits.receiveMaximum),
      'Largest packet': limits.maxPacketBytes >= NO_PACKET_LIMIT ? 'no limit announced' : size(limits.maxPacketBytes),
      'Topic aliases': numeral(limits.topicAliasMaximum),
      'Keep-alive': keepAliveSeconds === 0 ? 'off' : `${keepAliveSeconds} s`,
      'Retained messages': yesOrNo(limits.retainAvailable),
      Wildcards: yesOrNo(limits.wildcardsAvailable),
      'Shared subscriptions': yesOrNo(limits.sharedSubscriptionsAvailable),
      'Subscription identifiers': yesOrNo(limits.subscriptionIdentifiersAvailable),
    };
    this.output.line();
    this.output.line(`Limits of ${broker}`);
    for (const [name, value] of Object.entries(rows)) this.output.line(`  ${name.padEnd(26)}${value}`);
  }

  #row(verdict: string, step: Step, ms: number, words: string): void {
    this.output.line(`${verdict.padEnd(7)}${NAMES[step].padEnd(11)}${ms.toFixed(1).padStart(8)} ms  ${words}`);
  }
}
