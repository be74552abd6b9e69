/**
 * What an error about connecting or delivering tells its reader to do. The part that only Node needs is in
 * `transport/advice.ts`, and the command line's words are in `cli/advice.ts`. Each entry is a fixed text, given only
 * where it is not already so, and `test/advice` follows each to a working connection or delivery.
 */
export const ADVICE = {
  useMqtt311: 'If the broker speaks only MQTT 3.1.1, set protocolVersion: 4',
  anyVersion: 'Leave out protocolVersion, so that both MQTT 5 and 3.1.1 are tried',
  upgradeFrom31: 'If the broker has only MQTT 3.1, which this client does not speak, upgrade it',
  withoutMqtt5: 'leave that out, or use a broker with MQTT 5',
  skipMqtt5: 'If the broker limits the rate of CONNECTs, set protocolVersion: 4, which saves one',
  skipCleaning:
    'On MQTT 3.1.1 cleanStart takes two CONNECTs: if the broker limits their rate, set sessionExpirySeconds: 0',

  checkPort: 'Check that this is the port of an MQTT broker',
  checkBackEnd: 'If a load balancer has the port, check that a broker is up behind it',
  readBrokerLog: "The broker's log may say why",
  tryLater: 'Try again later',
  followRedirect: 'To go there, set reconnect.followRedirects: true',
  discardBacklog: 'Set cleanStart: true to discard it',

  giveLogin: 'If the broker wants a login, set username and password',
  checkLogin: 'Check username and password, and what the broker allows this user',
  trimPassword: 'The password starts or ends with a line break or other white space: trim it',
  trimUsername: 'The user name starts or ends with a space: trim it',
  otherClientId: 'Set a clientId that this broker allows',
  ownClientId: 'Another client may be using the same clientId: give each its own',
  otherKeepAlive: 'Mosquitto also says this when keepAliveSeconds is 0 or above its max_keepalive',
  giveAuthenticator: 'Set an authenticator: the broker wants enhanced authentication',
  otherMethod: 'Set authenticator.method to one that the broker has',
  liftBan: "Ask the broker's operator to lift the ban",

  willTopic: 'Check that the broker allows this client its will.topic',
  willQos: 'Lower will.qos',
  willRetain: 'Leave out will.retain',
  willSize: 'Shorten will.payload',
  willFormat: 'Give will.payload the format that the broker expects',

  qos0: 'publish with qos: 0',
  qos1: 'publish with qos: 1',
  noRetain: 'publish without retain',
  checkRules: "Check the broker's limits and access rules",
} as const;

/** A cause, and after it each piece of advice that applies, as sentences. */
export function advised(cause: string, ...advice: readonly (string | false | undefined)[]): string {
  return [cause, ...advice].filter(Boolean).join('. ');
}
