/** Chooses the advice for a CONNECT that was refused or got no answer, by what that CONNECT said. */
import { ADVICE } from '../../base/advice.js';
import { platform } from '../../transport/platform.js';
import type { ProtocolVersion } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Endpoint, Settings } from '../settings.js';
import { connectObstacle } from './versions.js';

type Advice = (string | false | undefined)[];

/** What an attempt has asked of its broker. */
export interface Asked {
  readonly version: ProtocolVersion;
  readonly endpoint: Endpoint;
  /** Whether the broker has just refused the other version. */
  readonly isFallback: boolean;
  /** Where a clean start of MQTT 3.1.1 stands, if this attempt makes one. */
  cleaning?: 'due' | 'done';
}

const BUSY: readonly number[] = [
  ReasonCode.ServerUnavailable,
  ReasonCode.ServerBusy,
  ReasonCode.QuotaExceeded,
  ReasonCode.ConnectionRateExceeded,
];

const ABOUT_WILL: Partial<Record<number, string>> = {
  [ReasonCode.NotAuthorized]: ADVICE.willTopic,
  [ReasonCode.TopicNameInvalid]: ADVICE.willTopic,
  [ReasonCode.PacketTooLarge]: ADVICE.willSize,
  [ReasonCode.PayloadFormatInvalid]: ADVICE.willFormat,
  [ReasonCode.RetainNotSupported]: ADVICE.willRetain,
  [ReasonCode.QosNotSupported]: ADVICE.willQos,
};

/** For a failure that the attempt's earlier CONNECT may have brought about. */
export function rateAdvice({ version, isFallback, cleaning }: Asked): Advice {
  const fellBack = isFallback && version === 4;
  return [fellBack && ADVICE.skipMqtt5, (cleaning === 'done' || (fellBack && cleaning)) && ADVICE.skipCleaning];
}

/** The link closed, or the time ran out, with not a byte in answer. */
export function silenceAdvice(asked: Asked, settings: Settings): Advice {
  const { version, endpoint, isFallback, cleaning } = asked;
  if (cleaning === 'done') return rateAdvice(asked);
  const fitsMqtt311 = connectObstacle(4, settings, endpoint) === undefined;
  return [
    ...paddingAdvice(endpoint),
    ...rateAdvice(asked),
    version === 4 ? ADVICE.upgradeFrom31 : fitsMqtt311 && !isFallback && ADVICE.useMqtt311,
    !isFallback && platform.schemeAdvice?.(endpoint.address),
    !isFallback && ADVICE.checkBackEnd,
    ADVICE.readBrokerLog,
  ];
}

export function refusalAdvice(reasonCode: number, asked: Asked, settings: Settings): Advice {
  const { version, endpoint, isFallback, cleaning } = asked;
  const aboutWill = endpoint.will && ABOUT_WILL[reasonCode];
  if (BUSY.includes(reasonCode)) return [...rateAdvice(asked), ADVICE.tryLater];
  // The same login has just been accepted.
  if (cleaning === 'done') return [aboutWill, ...rateAdvice(asked)];
  switch (reasonCode) {
    case ReasonCode.UnsupportedProtocolVersion: {
      const obstacle = version === 5 ? connectObstacle(4, settings, endpoint) : undefined;
      if (obstacle !== undefined) return [obstacle];
      return [
        isFallback && 'It refuses both MQTT 5 and 3.1.1',
        settings.protocolVersion !== 'auto' && ADVICE.anyVersion,
        (version === 4 || isFallback) && ADVICE.upgradeFrom31,
      ];
    }
    case ReasonCode.BadUserNameOrPassword:
    case ReasonCode.NotAuthorized: {
      const hasLogin = (endpoint.username ?? endpoint.password ?? settings.authenticator) !== undefined;
      return [...paddingAdvice(endpoint), hasLogin ? ADVICE.checkLogin : ADVICE.giveLogin, aboutWill];
    }
    case ReasonCode.ClientIdentifierNotValid:
      return [ADVICE.otherClientId, version === 4 && ADVICE.otherKeepAlive];
    case ReasonCode.BadAuthenticationMethod:
      return [settings.authenticator ? ADVICE.otherMethod : ADVICE.giveAuthenticator];
    case ReasonCode.Banned:
      return [ADVICE.liftBan];
    case ReasonCode.UseAnotherServer:
    case ReasonCode.ServerMoved:
      return [];
    default:
      return [aboutWill ?? ADVICE.readBrokerLog];
  }
}

/** A secret that was read from a file often keeps the file's last line break. */
function paddingAdvice({ username = '', password = new Uint8Array() }: Endpoint): Advice {
  const isPadded = [password[0], password.at(-1)].some((byte) => [0x09, 0x0a, 0x0d, 0x20].includes(byte ?? 0));
  return [isPadded && ADVICE.trimPassword, username !== username.trim() && ADVICE.trimUsername];
}
