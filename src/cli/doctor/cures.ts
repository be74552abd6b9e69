import { ReasonCode } from '../../index.js';

export type Step = 'dns' | 'tcp' | 'proxy' | 'tls' | 'websocket' | 'connack' | 'subscribe' | 'publish' | 'receive';

const ALLOWED_TOPIC = 'Give -t a topic under which this user may publish and subscribe';

const BY_STEP: Record<Step, string> = {
  dns: "Check the host's name, and this machine's DNS server",
  tcp: 'Check the host and the port, and any firewall on the way',
  proxy: 'Check the URL after --proxy, and that the proxy can reach the broker',
  tls: 'Check that the port speaks TLS. If it does not, use mqtt:// or ws://',
  websocket: "Check the URL's path (often /mqtt or /ws), and that the port speaks WebSocket",
  connack:
    'Check that the scheme fits the port: mqtt:// is usually 1883, mqtts:// 8883, and ws:// has a port of its own',
  subscribe: ALLOWED_TOPIC,
  publish: ALLOWED_TOPIC,
  receive: `The broker may be discarding what this user may not read or write. ${ALLOWED_TOPIC}`,
};

const TRY_LATER = "Try again later, and look at the broker's log";

const BY_REFUSAL: Partial<Record<number, string>> = {
  [ReasonCode.BadUserNameOrPassword]: 'Check -u and -P',
  [ReasonCode.NotAuthorized]: 'Check -u and -P, or --cert and --key, and that the broker lets this user in',
  [ReasonCode.ClientIdentifierNotValid]: 'Give -i a client id that this broker allows',
  [ReasonCode.UnsupportedProtocolVersion]:
    'Leave out -V, so that both MQTT 5 and 3.1.1 are tried. This client speaks no other version',
  [ReasonCode.BadAuthenticationMethod]:
    "The broker wants enhanced authentication, which needs the library's authenticator",
  [ReasonCode.Banned]: "Ask the broker's operator to lift the ban on this client",
  [ReasonCode.UseAnotherServer]: 'Connect to the broker that this one names',
  [ReasonCode.ServerMoved]: 'Connect to the broker that this one names',
  [ReasonCode.ServerUnavailable]: TRY_LATER,
  [ReasonCode.ServerBusy]: TRY_LATER,
  [ReasonCode.QuotaExceeded]: TRY_LATER,
  [ReasonCode.ConnectionRateExceeded]: TRY_LATER,
};

/** The library's errors give the cause in their first sentence, and often a cure after it. */
export function diagnose(step: Step, words: string, reasonCode: number | undefined): { cause: string; cure: string } {
  const [, cause = words, advice] = (/^(.*?)\. ([A-Z].*)$/s.exec(words) ?? []) as (string | undefined)[];
  const isRefusal = step === 'connack' && reasonCode !== undefined;
  const cure = isRefusal ? (BY_REFUSAL[reasonCode] ?? advice ?? "Look for the reason in the broker's log") : advice;
  return { cause, cure: cure ?? BY_STEP[step] };
}
