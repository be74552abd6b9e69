/** Every broker that the scenarios run on, and what it lacks. Keep `docs/reference/brokers.md` in step with it. */
import type { ClientOptions } from '../../../src/index.js';
import { ejabberd } from '../../support/brokers/ejabberd.js';
import { nats } from '../../support/brokers/nats.js';
import { aedes, embedded } from '../../support/brokers/node-brokers.js';
import { rabbitmq } from '../../support/brokers/rabbitmq.js';
import type { BrokerKind } from '../../support/brokers/server.js';
import { mosquitto } from '../../support/brokers/stock-mosquitto.js';

/** A lack skips no scenario. The scenario then checks what a program sees in its place. */
export type Ability =
  /** Without it there are no requests, and a refused message has no reason code. */
  | 'MQTT 5'
  | 'QoS 2'
  | '$share'
  /** Retained messages for a filter with a wildcard. */
  | 'wildcard replay'
  /** More than 1,000 messages wait for a client that is away. */
  | 'long queues'
  /** Sessions outlast a clean restart. */
  | 'saved sessions'
  /** A client with no subscriptions has a session too. */
  | 'publisher sessions'
  /** What a cut link left unacknowledged comes again ahead of newer messages. */
  | 'ordered resends'
  /** A QoS 2 message comes once, even when links are cut. */
  | 'exactly once'
  /** The link stays up after a message on a forbidden topic. */
  | 'gentle refusals'
  /** The client can tell the copies for overlapping filters apart, or there is only one. */
  | 'distinct copies';

export interface Row {
  kind: BrokerKind;
  lacks: Ability[];
  /** Options that every client gets. All others are the defaults. */
  options?: Partial<ClientOptions>;
}

export const BROKERS = {
  Mosquitto: { kind: mosquitto, lacks: ['long queues'] },
  'Mosquitto in MQTT 3.1.1': { kind: mosquitto, lacks: ['MQTT 5', 'long queues'], options: { protocolVersion: 4 } },
  RabbitMQ: { kind: rabbitmq, lacks: ['QoS 2', '$share', 'wildcard replay', 'publisher sessions', 'gentle refusals'] },
  ejabberd: { kind: ejabberd, lacks: ['$share', 'saved sessions'] },
  NATS: { kind: nats, lacks: ['MQTT 5', 'QoS 2', '$share', 'ordered resends', 'distinct copies'] },
  aedes: {
    kind: aedes,
    lacks: [
      'MQTT 5',
      '$share',
      'saved sessions',
      'publisher sessions',
      'ordered resends',
      'exactly once',
      'gentle refusals',
    ],
  },
  'the embedded broker': { kind: embedded([4, 5]), lacks: ['saved sessions'] },
  'the embedded broker in MQTT 3.1.1': { kind: embedded([4]), lacks: ['MQTT 5', 'saved sessions'] },
} satisfies Record<string, Row>;
