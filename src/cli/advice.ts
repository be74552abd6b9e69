/** The library's advice for a reader who has flags in place of options, and the advice that only the commands give. */
import { ADVICE } from '../base/advice.js';
import { NETWORK_ADVICE } from '../transport/advice.js';

const LIBRARY = { ...ADVICE, ...NETWORK_ADVICE };

export const COMMAND_ADVICE = {
  allowedTopic: 'Give -t a topic under which this user may publish and subscribe',
  useText: '--text ends a line at each CR',
  usePubQos1: '-q 1 prevents that',
  compactJson: 'Each message must be an object on a line of its own, as jq -c writes it',
  giveReplyTopic: 'Give -e the topic on which the reply comes',
  waitLonger: 'If the responder needs more time, raise -W',
  harmlessMessage: 'Give -m a message that the device ignores',
  leaveOutId: 'Leave out -i and --sender-id',
  takeOver: 'If the rules go by client id, stop the client that has the id, and give -i with --take-over',
  allowReading: "In the broker's access rules, let the first login read this topic",
  allowWriting: "In the broker's access rules, let the sender write to this topic",
  useOwnSubscription: 'If the session has no subscription to this topic, have its own client make one',
} as const;

/** An entry that is not here names no option, or only a file, which `words.ts` renames. */
export const IN_FLAGS: Partial<Record<keyof typeof LIBRARY, string>> = {
  useMqtt311: 'If the broker speaks only MQTT 3.1.1, give -V mqttv311',
  anyVersion: 'Leave out -V, so that both MQTT 5 and 3.1.1 are tried',
  skipMqtt5: 'If the broker limits the rate of CONNECTs, give -V mqttv311, which saves one',
  skipCleaning:
    'On MQTT 3.1.1 a clean start takes two CONNECTs: if the broker limits their rate, leave out -i or give -c',
  followRedirect: 'Connect to that broker',
  discardBacklog: 'Run sub once with this -i and no -c to discard it',
  giveLogin: 'If the broker wants a login, give -u and -P',
  checkLogin: 'Check -u and -P, and what the broker allows this user',
  otherClientId: 'Give -i a client id that this broker allows',
  ownClientId: 'Another client may be using the same client id (-i): give each its own',
  otherKeepAlive: 'Mosquitto also says this when -k is 0 or above its max_keepalive',
  giveAuthenticator: 'The broker wants enhanced authentication, which only the library has',
  willQos: 'Lower --will-qos',
  willRetain: 'Leave out --will-retain',
  qos0: 'publish with -q 0',
  qos1: 'publish with -q 1',
  noRetain: 'publish without -r',
  allowOldTls: 'For a broker of TLS 1.0 or 1.1, put --tls-min-v1.0 in NODE_OPTIONS',
  allowWeakTls: 'To allow old and weak cryptography, put --tls-cipher-list=DEFAULT@SECLEVEL=0 in NODE_OPTIONS',
  noMinVersion: 'Take --tls-min-v1.3 out of NODE_OPTIONS',
  noMaxVersion: 'Take --tls-max-v1.2 out of NODE_OPTIONS',
  noCiphers: 'Take --tls-cipher-list out of NODE_OPTIONS, or add a cipher that the broker has',
  allowRenegotiation: 'Update its TLS, or use the library, which can do without',
  otherServername: 'If the broker goes by another name, connect to it by that',
  listedName: 'Use a name that it lists, or skip this check with --insecure',
};

export function adviceInFlags(message: string): string {
  return Object.entries(IN_FLAGS).reduce(
    (text, [name, words]) => text.replaceAll(LIBRARY[name as keyof typeof LIBRARY], words),
    message,
  );
}
