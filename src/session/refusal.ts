import { MqttError, type MqttErrorDetails } from '../base/error.js';
import type { Properties } from '../wire/packets.js';
import { describeReason } from '../wire/reason-codes.js';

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
