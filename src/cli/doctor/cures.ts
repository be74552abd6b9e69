import { ADVICE } from '../../base/advice.js';
import { NETWORK_ADVICE } from '../../transport/advice.js';
import { adviceInFlags, COMMAND_ADVICE } from '../advice.js';
import { inFlags } from '../words.js';

export type Step =
  | 'dns'
  | 'tcp'
  | 'proxy'
  | 'tls'
  | 'websocket'
  | 'connack'
  | 'subscribe'
  | 'publish'
  | 'receive'
  | 'sender'
  | 'arrival';

/** For an error that brings no advice of its own, such as a timeout. */
const BY_STEP: Record<Step, string> = {
  dns: NETWORK_ADVICE.checkDns,
  tcp: NETWORK_ADVICE.checkRoute,
  proxy: 'Check the URL after --proxy, and that the proxy can reach the broker',
  tls: `${NETWORK_ADVICE.plainScheme}. ${ADVICE.checkBackEnd}`,
  websocket: ADVICE.checkBackEnd,
  connack: ADVICE.readBrokerLog,
  subscribe: COMMAND_ADVICE.allowedTopic,
  publish: COMMAND_ADVICE.allowedTopic,
  receive: `The broker may be discarding what this user may not read or write. ${COMMAND_ADVICE.allowedTopic}`,
  sender: ADVICE.readBrokerLog,
  arrival: COMMAND_ADVICE.allowReading,
};

/** The library's errors give the cause in their first sentence, and often a cure after it. */
export function diagnose(step: Step, words: string, usualCure = BY_STEP[step]): { cause: string; cure: string } {
  const message = inFlags(adviceInFlags(words));
  // A full stop within brackets is part of a broker's own words.
  const end = [...message.matchAll(/\([^()]*\)|\. (?=[A-Z])/g)].find(([found]) => found === '. ')?.index;
  if (end === undefined) return { cause: message, cure: usualCure };
  return { cause: message.slice(0, end), cure: message.slice(end + 2) };
}
