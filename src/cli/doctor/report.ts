import type { ConnectionInfo } from '../../index.js';
import type { Output } from '../output.js';
import { numeral, size } from '../words.js';
import { diagnose, type Step } from './cures.js';
import { inSenderFlags } from './flags.js';

export type Findings = Pick<Report, 'passed' | 'note' | 'failed'>;

const NAMES: Record<Step, string> = {
  dns: 'DNS',
  tcp: 'TCP',
  proxy: 'Proxy',
  tls: 'TLS',
  websocket: 'WebSocket',
  connack: 'CONNECT',
  subscribe: 'Subscribe',
  publish: 'Publish',
  receive: 'Round trip',
  sender: 'Sender',
  arrival: 'Receive',
};
/** From here up, a limit on the packet size is the protocol's own. */
const NO_PACKET_LIMIT = 268_435_455;

const MISSING_ON_MQTT_311 = {
  'Reason codes': 'a forbidden publish may be acknowledged, and dropped',
  Properties: 'no user properties, content type or request()',
  Expiry: 'none for a session or a message, and no delay for a will',
  'Subscription options': 'no noLocal or retainAsPublished',
  'Subscription identifiers': 'messages are routed by their topics',
  'Topic aliases': 'each message carries its whole topic',
  'Enhanced authentication': 'only a password or a certificate',
};

export function isStep(name: unknown): name is Step {
  return typeof name === 'string' && Object.hasOwn(NAMES, name);
}

/** Prints each finding as it is made. */
export class Report {
  constructor(private readonly output: Output) {}

  passed(step: Step, ms: number, outcome: string): void {
    this.#row('ok', step, ms, outcome);
  }

  note(step: Step, words: string): void {
    this.#row('note', step, undefined, words);
  }

  failed(step: Step, ms: number, words: string, usualCure?: string): void {
    const { cause, cure } = diagnose(step, words, usualCure);
    this.#row('FAILED', step, ms, cause);
    this.cure(cure);
  }

  /** The second login takes the same way as the first, so its connection gets one row. */
  ofSender(): Findings {
    return {
      passed: (step, ms, outcome) => {
        if (step === 'connack') this.passed('sender', ms, outcome);
      },
      note: (_step, words) => this.note('sender', words),
      failed: (step, ms, words) => {
        const { cause, cure } = diagnose(step, words);
        this.#row('FAILED', 'sender', ms, cause);
        this.cure(inSenderFlags(cure));
      },
    };
  }

  cure(words: string): void {
    this.output.line();
    this.output.line(`Likely cure: ${words}.`);
  }

  limits(info: ConnectionInfo): void {
    this.#table(`Limits of ${info.broker}`, info.protocolVersion === 5 ? limitsOnMqtt5(info) : limitsOnMqtt311(info));
    if (info.protocolVersion === 4) this.#table('Missing on MQTT 3.1.1', MISSING_ON_MQTT_311);
  }

  #table(title: string, rows: Record<string, string>): void {
    this.output.line();
    this.output.line(title);
    for (const [name, value] of Object.entries(rows)) this.output.line(`  ${name.padEnd(26)}${value}`);
  }

  #row(verdict: string, step: Step, ms: number | undefined, words: string): void {
    const time = ms === undefined ? '' : `${ms.toFixed(1)} ms`;
    this.output.line(`${verdict.padEnd(7)}${NAMES[step].padEnd(11)}${time.padStart(11)}  ${words}`);
  }
}

function limitsOnMqtt5({ limits, keepAliveSeconds }: ConnectionInfo): Record<string, string> {
  const yesOrNo = (available: boolean): string => (available ? 'yes' : 'no');
  return {
    Protocol: 'MQTT 5',
    'Highest QoS': String(limits.maximumQos),
    'Messages in flight': numeral(limits.receiveMaximum),
    'Largest packet': limits.maxPacketBytes >= NO_PACKET_LIMIT ? 'no limit announced' : size(limits.maxPacketBytes),
    'Topic aliases': numeral(limits.topicAliasMaximum),
    'Keep-alive': keepAliveOf(keepAliveSeconds),
    'Retained messages': yesOrNo(limits.retainAvailable),
    Wildcards: yesOrNo(limits.wildcardsAvailable),
    'Shared subscriptions': yesOrNo(limits.sharedSubscriptionsAvailable),
    'Subscription identifiers': yesOrNo(limits.subscriptionIdentifiersAvailable),
  };
}

/** The client's other values for such a broker are assumptions, and so are not shown. */
function limitsOnMqtt311({ limits, keepAliveSeconds }: ConnectionInfo): Record<string, string> {
  return {
    Protocol: 'MQTT 3.1.1, in which a broker announces no limits',
    'Messages in flight': `${numeral(limits.receiveMaximum)}, by this client's choice`,
    'Keep-alive': keepAliveOf(keepAliveSeconds),
  };
}

function keepAliveOf(seconds: number): string {
  return seconds === 0 ? 'off' : `${seconds} s`;
}
