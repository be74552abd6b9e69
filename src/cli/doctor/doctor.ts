import { randomUUID } from 'node:crypto';
import { ADVICE } from '../../base/advice.js';
import { connect, MqttError, type ConnectionInfo, type Logger, type MqttClient } from '../../index.js';
import { adviceInFlags } from '../advice.js';
import { Failure, messageOf } from '../failure.js';
import type { LoginFlags } from '../flags.js';
import { requestedLogger } from '../notices.js';
import type { Output } from '../output.js';
import { Stop } from '../stop.js';
import { loginOptions } from '../target.js';
import { diagnose, type Step } from './cures.js';
import { isStep, Report } from './report.js';

export interface DoctorFlags extends LoginFlags {
  topic: string;
  timeout: number;
}

interface FailedStep {
  step: Step;
  ms: number;
  words: string;
}

/** Resolves with the exit status. */
export async function doctor(url: string, flags: DoctorFlags, output: Output): Promise<number> {
  if (/,\s*[a-z+]+:\/\//i.test(url)) throw new Failure('doctor examines one broker at a time');
  if (/[+#]/.test(flags.topic)) throw new Failure('doctor publishes under -t, so it cannot hold + or #');
  const options = await loginOptions([{ url }], flags);
  const report = new Report(output);
  const stop = new Stop();

  let failed: FailedStep | undefined;
  const logger = stepLogger(requestedLogger(flags.debug), report, (step) => (failed = step));
  const open = (protocolVersion: LoginFlags['protocolVersion']): Promise<MqttClient> =>
    connect(
      {
        ...options,
        protocolVersion,
        // -i may name a session that is in use, which must be neither ended nor robbed of a message.
        sessionExpirySeconds: flags.id === undefined ? 0 : Infinity,
        ack: 'manual',
        connectTimeoutMs: flags.timeout * 1000,
        reconnect: { shouldRetry: () => false },
        logger,
      },
      { signal: stop.signal },
    );
  // The client falls back only at a broker's word. Whether silence means the same can be found out by trying.
  const tried = { mqtt311: false };
  let client: MqttClient;
  try {
    client = await open(flags.protocolVersion).catch((error: unknown) => {
      if (flags.protocolVersion !== undefined || !failed?.words.includes(ADVICE.useMqtt311)) throw error;
      report.note('connack', `with MQTT 5, ${diagnose('connack', failed.words).cause}: trying MQTT 3.1.1`);
      tried.mqtt311 = true;
      return open(4);
    });
  } catch (error) {
    if (stop.cause !== undefined) return stop.status;
    if (!failed || !(error instanceof MqttError)) throw error;
    report.failed(
      failed.step,
      failed.ms,
      tried.mqtt311 ? failed.words.replace(`. ${ADVICE.anyVersion}`, '') : failed.words,
    );
    return 1;
  }

  const info = client.connection;
  try {
    const isWell = await stop.during(roundTrip(client, info, flags, report, stop));
    if (isWell === undefined) return stop.status;
    if (info) report.limits(info);
    if (tried.mqtt311) report.cure(adviceInFlags(ADVICE.useMqtt311));
    return isWell && !tried.mqtt311 ? 0 : 1;
  } finally {
    await client.close({ timeoutMs: 0, endSession: info?.sessionPresent === false });
  }
}

/** The client logs each step of connecting as `Name: outcome`, or `Name: failed: cause`. */
function stepLogger(also: Logger | undefined, report: Report, onFailure: (failed: FailedStep) => void): Logger {
  const ignore = (): void => undefined;
  return {
    ...(also ?? { warn: ignore, error: ignore }),
    debug(fields, message) {
      also?.debug(fields, message);
      const { step, ok, ms } = fields as { step?: string; ok: boolean; ms: number };
      if (!isStep(step)) return;
      const words = message.replace(/^\w+: (failed: )?/, '');
      if (ok) report.passed(step, ms, words);
      else onFailure({ step, ms, words });
    },
    info(fields, message) {
      also?.info(fields, message);
      const fallback = /does not speak MQTT .*: trying .*/.exec(message);
      if (fallback) report.note('connack', `the broker ${fallback[0]}`);
    },
  };
}

/** Sends a message to itself, on a topic that nobody else uses. */
async function roundTrip(
  client: MqttClient,
  info: ConnectionInfo | undefined,
  flags: DoctorFlags,
  report: Report,
  stop: Stop,
): Promise<boolean> {
  const topic = `${flags.topic.replace(/\/$/, '')}/${randomUUID().slice(0, 8)}`;
  const qos = info?.limits.maximumQos === 0 ? 0 : 1;
  const signal = AbortSignal.timeout(flags.timeout * 1000);
  let step: Step = 'subscribe';
  let startedAt = performance.now();
  const elapsed = (): number => performance.now() - startedAt;
  try {
    // At QoS 0, so that it does not wait behind a resumed session's unacknowledged backlog.
    const subscription = await client.subscribe(topic, { qos: 0, signal });
    report.passed(step, elapsed(), topic);
    try {
      step = 'publish';
      startedAt = performance.now();
      await client.publish(topic, 'holdfast-mqtt doctor', { qos, signal });
      report.passed(step, elapsed(), qos === 0 ? 'sent at QoS 0' : 'acknowledged at QoS 1');
      step = 'receive';
      await subscription.receive({ signal });
      report.passed(step, elapsed(), 'the message came back');
    } finally {
      if (info?.sessionPresent)
        await subscription.unsubscribe({ signal: AbortSignal.timeout(1000) }).catch(() => undefined);
    }
    return true;
  } catch (error) {
    if (stop.cause !== undefined) return false;
    if (error instanceof MqttError && error.code === 'invalid-argument') throw error;
    const cause = client.connection ? error : ((await client.closed) ?? error);
    report.failed(step, elapsed(), signal.aborted ? `nothing came within ${flags.timeout} s` : messageOf(cause));
    return false;
  }
}
