/** The errors of MQTT.js. Programs compare their messages and codes, so those are kept, and the client's own error is the `cause`. */
import type { ISubackPacket } from 'mqtt-packet';
import * as holdfast from '../core.js';

/** A broker's refusal. */
export class ErrorWithReasonCode extends Error {
  /** The reason code, or on MQTT 3.1.1 the return code of CONNACK. */
  code: number;

  constructor(message: string, code: number) {
    super(message);
    this.code = code;
  }
}

/** A broker's refusal of a filter. */
export class ErrorWithSubackPacket extends Error {
  /** Its `granted` has a code for each filter. */
  packet: ISubackPacket;

  constructor(message: string, packet: ISubackPacket) {
    super(message);
    this.packet = packet;
  }
}

/** The reason codes that stand for the return codes 1 to 5 of MQTT 3.1.1, and the words for those. */
const RETURN_CODES = [
  [0x84, 'Unacceptable protocol version'],
  [0x85, 'Identifier rejected'],
  [0x88, 'Server unavailable'],
  [0x86, 'Bad username or password'],
  [0x87, 'Not authorized'],
] as const;

/** The names in the standard whose capitals do not follow from those of `ReasonCode`, as far as a CONNACK often has them. */
const SPELLINGS: Partial<Record<number, string>> = {
  0x84: 'Unsupported Protocol Version',
  0x85: 'Client Identifier not valid',
  0x86: 'Bad User Name or Password',
};

export function invalid(message: string): holdfast.MqttError {
  return new holdfast.MqttError('invalid-argument', message);
}

export function unsupported(what: string, cure: string): holdfast.MqttError {
  return new holdfast.MqttError('unsupported', `holdfast-mqtt/mqttjs does not support ${what}: ${cure}`);
}

export function isClosed(error: unknown): boolean {
  return error instanceof holdfast.MqttError && error.code === 'closed';
}

export function reasonInWords(code: number): string {
  const name = Object.entries(holdfast.ReasonCode).find(([, each]) => each === code)?.[0] ?? `Code ${code}`;
  return SPELLINGS[code] ?? name.replace(/(?!^)[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
}

/** For a publish or an unsubscribe. An error that is no answer of the broker stays as it is. */
export function callError(call: 'Publish' | 'Unsubscribe', cause: holdfast.MqttError): Error {
  const { code, reasonCode } = cause;
  if (code !== 'rejected' || reasonCode === undefined) return cause;
  return because(cause, new ErrorWithReasonCode(`${call} error: ${reasonInWords(reasonCode)}`, reasonCode));
}

/** The error for a CONNACK that refuses, if that is what `cause` tells of. */
export function refusalOf(cause: holdfast.MqttError, isMqtt5: boolean): Error | undefined {
  const { code, reasonCode } = cause;
  const index = RETURN_CODES.findIndex(([each]) => each === reasonCode);
  // A packet that cannot be read has a reason code too, and a cause.
  if (code !== 'connect-failed' || reasonCode === undefined || (cause.cause && index < 0)) return undefined;
  const [number, words] =
    isMqtt5 || index < 0 ? [reasonCode, reasonInWords(reasonCode)] : [index + 1, RETURN_CODES[index][1]];
  return because(cause, new ErrorWithReasonCode(`Connection refused: ${words}`, number));
}

export function timeoutOf(cause: holdfast.MqttError): Error | undefined {
  if (cause.code === 'connect-failed' && /: timed out after \d+ ms/.test(cause.message)) {
    return because(cause, new Error('connack timeout'));
  }
  return cause.message.includes('keep-alive ping') ? because(cause, new Error('Keepalive timeout')) : undefined;
}

/** For any other end of a connection or an attempt. MQTT.js has no error for a plain hang-up. */
export function failureOf(cause: holdfast.MqttError): Error | undefined {
  const code = systemCodeOf(cause.cause);
  if (code !== undefined) return because(cause, Object.assign(new Error(cause.message), { code }));
  return cause.code === 'connection-lost' || cause.message.includes('closed before CONNACK') ? undefined : cause;
}

export function because<T extends Error>(cause: unknown, error: T): T {
  return Object.defineProperty(error, 'cause', { value: cause, writable: true, configurable: true });
}

/** Node's code, such as `ECONNREFUSED`, from the first few causes. */
function systemCodeOf(error: unknown, depth = 3): string | undefined {
  const { code, cause } = (error ?? {}) as { code?: unknown; cause?: unknown };
  if (typeof code === 'string' && /^[A-Z]/.test(code)) return code;
  return cause && depth > 0 ? systemCodeOf(cause, depth - 1) : undefined;
}
