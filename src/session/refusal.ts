import { ADVICE } from '../base/advice.js';
import { MqttError, type MqttErrorDetails } from '../base/error.js';
import type { Properties } from '../wire/packets.js';
import { describeReason, ReasonCode } from '../wire/reason-codes.js';
import type { LinkEnd } from './context.js';

/** Reasons for a DISCONNECT that cannot be the fault of any one packet. */
const BLAMELESS: readonly (number | undefined)[] = [
  ReasonCode.ServerBusy,
  ReasonCode.ServerShuttingDown,
  ReasonCode.KeepAliveTimeout,
  ReasonCode.SessionTakenOver,
  ReasonCode.MessageRateTooHigh,
  ReasonCode.UseAnotherServer,
  ReasonCode.ServerMoved,
  ReasonCode.ConnectionRateExceeded,
  ReasonCode.MaximumConnectTime,
];

/** Whether a packet that we sent may have ended the link: the broker hung up, or answered with what cannot be read. */
export function mayBeObjection({ byPeer, error }: LinkEnd): boolean {
  return byPeer ? !BLAMELESS.includes(error.reasonCode) : error.code === 'protocol-error';
}

/** A broker's reason in words, followed by its own words if it sent any. */
export function reasonInWords(reasonCode: number, { reasonString }: Properties): string {
  return reasonString ? `${describeReason(reasonCode)} (${reasonString})` : describeReason(reasonCode);
}

export function refusal(
  what: string,
  reasonCode: number,
  properties: Properties,
  details: MqttErrorDetails,
): MqttError {
  const message = `the broker refused ${what}: ${reasonInWords(reasonCode, properties)}`;
  return new MqttError('rejected', message, { ...details, reasonCode, reasonString: properties.reasonString });
}

export function lowerQosAdvice(qos: number): string {
  return `If it takes no QoS ${qos}, ${qos === 2 ? ADVICE.qos1 : ADVICE.qos0}`;
}
