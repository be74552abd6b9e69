/** One connection, made step by step, which leaves a session as it finds it. */
import { ADVICE } from '../../base/advice.js';
import {
  connect,
  MqttError,
  type ClientOptions,
  type ConnectionInfo,
  type Logger,
  type MqttClient,
} from '../../index.js';
import { requestedLogger } from '../notices.js';
import { diagnose, type Step } from './cures.js';
import type { DoctorFlags } from './flags.js';
import { isStep, type Findings } from './report.js';

export interface Visit {
  client: MqttClient;
  info: ConnectionInfo | undefined;
  /** MQTT 5 got no answer, so the other commands need `-V`. */
  needsMqtt311: boolean;
}

interface FailedStep {
  step: Step;
  ms: number;
  words: string;
}

/** Resolves with undefined after a step that has failed, or an abort. */
export async function visit(
  options: ClientOptions,
  flags: DoctorFlags,
  findings: Findings,
  signal: AbortSignal,
): Promise<Visit | undefined> {
  let failed: FailedStep | undefined;
  const logger = stepLogger(requestedLogger(flags.debug), findings, (step) => (failed = step));
  const open = (protocolVersion: DoctorFlags['protocolVersion']): Promise<MqttClient> =>
    connect(
      {
        ...options,
        protocolVersion,
        // -i may name a session that is in use, which must be neither ended nor robbed of a message.
        sessionExpirySeconds: flags.id === undefined ? 0 : Infinity,
        ack: 'manual',
        inbox: { holdUnclaimedMs: Infinity },
        connectTimeoutMs: flags.timeout * 1000,
        reconnect: { shouldRetry: () => false },
        logger,
      },
      { signal },
    );
  // The client falls back only at a broker's word. Whether silence means the same can be found out by trying.
  const tried = { mqtt311: false };
  try {
    const client = await open(flags.protocolVersion).catch((error: unknown) => {
      if (flags.protocolVersion !== undefined || !failed?.words.includes(ADVICE.useMqtt311)) throw error;
      findings.note('connack', `with MQTT 5, ${diagnose('connack', failed.words).cause}: trying MQTT 3.1.1`);
      tried.mqtt311 = true;
      return open(4);
    });
    return { client, info: client.connection, needsMqtt311: tried.mqtt311 };
  } catch (error) {
    if (signal.aborted) return undefined;
    if (!failed || !(error instanceof MqttError)) throw error;
    const { step, ms, words } = failed;
    findings.failed(step, ms, tried.mqtt311 ? words.replace(`. ${ADVICE.anyVersion}`, '') : words);
    return undefined;
  }
}

export function leave({ client, info }: Visit): Promise<void> {
  return client.close({ timeoutMs: 0, endSession: info?.sessionPresent === false });
}

/** The client logs each step of connecting as `Name: outcome`, or `Name: failed: cause`. */
function stepLogger(also: Logger | undefined, findings: Findings, onFailure: (failed: FailedStep) => void): Logger {
  const ignore = (): void => undefined;
  return {
    ...(also ?? { warn: ignore, error: ignore }),
    debug(fields, message) {
      also?.debug(fields, message);
      const { step, ok, ms } = fields as { step?: string; ok: boolean; ms: number };
      if (!isStep(step)) return;
      const words = message.replace(/^\w+: (failed: )?/, '');
      if (ok) findings.passed(step, ms, words);
      else onFailure({ step, ms, words });
    },
    info(fields, message) {
      also?.info(fields, message);
      const fallback = /does not speak MQTT .*: trying .*/.exec(message);
      if (fallback) findings.note('connack', `the broker ${fallback[0]}`);
    },
  };
}
