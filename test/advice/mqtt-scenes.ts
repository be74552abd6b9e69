import { ReasonCode } from '../../src/index.js';
import { certificates } from '../support/certificates.js';
import type { Scene } from './scene.js';
import { alerting, answering, broker, CLOSE, onConnect, openStage, overTls, overWebSocket, SILENCE } from './stage.js';

const { ca } = certificates();
const OLD_REFUSAL = Buffer.of(0x20, 2, 0, 1);
const sound = { far: broker() };
const to311 = { options: { protocolVersion: 4 }, flags: '-V mqttv311' };
const only311 = (answer) => onConnect((_, version) => version === 5 && answer);
const limited = (properties) => onConnect(() => ({ type: 'connack', properties }));
const withLogin = (code) => onConnect(({ username, password }) => `${username}:${password}` !== 'meter:tulip' && code);
const login = { options: { username: 'meter', password: 'tulip' }, flags: '-u meter -P tulip' };
const will = { topic: 'gone', payload: '' };

/** A service of MQTT 3.1.1 that takes one CONNECT at a time. Its reader comes back after the pause. */
function rationed(answer) {
  let connects = 0;
  return onConnect((_, version) => (connects++ > 0 ? answer : version === 5 && OLD_REFUSAL));
}

function willScene(advice, code, isRefused, given, flags): Scene {
  return {
    name: `a will that draws reason ${code}`,
    advice: [advice],
    fault: {
      far: onConnect((packet) => isRefused(packet.will) && code),
      options: { will: { ...will, ...given } },
      flags: `--will-topic gone ${flags}`,
    },
    cure: { options: { will }, flags: '--will-topic gone' },
    command: 'pub',
  };
}

export const MQTT_SCENES: Scene[] = [
  ...[SILENCE, CLOSE].flatMap((answer): Scene[] => [
    {
      name: `${answer} after a CONNECT of MQTT 5`,
      advice: ['useMqtt311'],
      never: ['upgradeFrom31'],
      fault: { far: only311(answer), options: { connectTimeoutMs: 500 }, flags: '-W 2' },
      cure: { ...to311, options: { protocolVersion: 4, connectTimeoutMs: undefined } },
      command: 'doctor',
    },
    {
      name: `a load balancer with no back end: ${answer}`,
      advice: ['checkBackEnd'],
      fault: { far: onConnect(() => answer), options: { connectTimeoutMs: 500 } },
      cure: { ...sound, options: { connectTimeoutMs: undefined } },
    },
  ]),
  {
    name: 'a close after a CONNECT of MQTT 5, over TLS',
    advice: ['useMqtt311'],
    never: ['otherScheme'],
    fault: { far: overTls({}, only311(CLOSE)), url: 'mqtts://127.0.0.1:PORT', options: { tls: { ca } } },
    cure: to311,
  },
  {
    name: 'protocolVersion 5 at a broker of 3.1.1',
    advice: ['anyVersion'],
    never: ['upgradeFrom31'],
    fault: { far: only311(OLD_REFUSAL), options: { protocolVersion: 5 }, flags: '-V 5' },
    cure: { options: { protocolVersion: undefined }, flags: '' },
    command: 'doctor',
  },
  {
    name: 'protocolVersion 4 at a broker of MQTT 5',
    advice: ['anyVersion'],
    fault: { far: onConnect((_, version) => version === 4 && OLD_REFUSAL), ...to311 },
    cure: { options: { protocolVersion: undefined } },
  },
  {
    name: 'a broker of MQTT 3.1 that refuses',
    advice: ['upgradeFrom31'],
    never: ['anyVersion', 'useMqtt311', 'skipMqtt5'],
    fault: { far: answering(OLD_REFUSAL) },
    cure: sound,
    command: 'doctor',
  },
  {
    name: 'a broker of MQTT 3.1 that hangs up',
    advice: ['upgradeFrom31'],
    never: ['useMqtt311'],
    fault: { far: onConnect(() => CLOSE), options: { protocolVersion: 4 } },
    cure: sound,
    command: 'doctor',
  },
  {
    name: 'an authenticator at a broker of 3.1.1',
    advice: ['withoutMqtt5'],
    never: ['anyVersion', 'useMqtt311'],
    fault: { far: only311(OLD_REFUSAL), options: { authenticator: { method: 'token' } } },
    cure: { options: { authenticator: undefined } },
  },
  {
    name: 'user properties in a message on 3.1.1',
    advice: ['withoutMqtt5'],
    fault: { far: only311(OLD_REFUSAL), publish: { userProperties: { a: 'b' } } },
    cure: sound,
  },
  ...[CLOSE, ReasonCode.ServerUnavailable].flatMap((answer): Scene[] => [
    {
      name: `a second CONNECT for the version that gets ${answer}`,
      advice: ['skipMqtt5'],
      never: ['skipCleaning', 'useMqtt311'],
      fault: () => ({ far: rationed(answer) }),
      cure: () => ({ far: rationed(answer), ...to311 }),
      command: 'pub',
    },
    {
      name: `a second CONNECT for cleanStart that gets ${answer}`,
      advice: ['skipCleaning'],
      never: ['skipMqtt5', 'upgradeFrom31'],
      fault: () => ({
        far: rationed(answer),
        options: { protocolVersion: 4, clientId: 'a', cleanStart: true },
        flags: '-V 311 -i a',
      }),
      cure: () => ({ far: rationed(answer), options: { sessionExpirySeconds: 0 }, flags: '-V 311 -i a -c' }),
      command: 'pub',
    },
  ]),
  {
    name: 'three CONNECTs where one is allowed',
    advice: ['skipMqtt5', 'skipCleaning'],
    fault: () => ({ far: rationed(CLOSE), options: { clientId: 'a', cleanStart: true } }),
    cure: () => ({ far: rationed(CLOSE), options: { protocolVersion: 4, sessionExpirySeconds: 0 } }),
  },

  {
    name: 'plain MQTT at a TLS port that hangs up',
    advice: ['otherScheme'],
    fault: { far: overTls() },
    cure: { url: 'mqtts://127.0.0.1:PORT', options: { tls: { ca } } },
  },
  {
    name: 'plain MQTT at a TLS port that sends an alert',
    advice: ['useTls'],
    fault: {
      far: (socket) =>
        socket.once('readable', () => {
          const first = socket.read();
          if (!first) return;
          socket.unshift(first);
          (first[0] === 0x16 ? overTls() : alerting(10))(socket);
        }),
    },
    cure: { url: 'mqtts://127.0.0.1:PORT', options: { tls: { ca } } },
  },
  {
    name: 'plain MQTT at a WebSocket port',
    advice: ['useWebSocket'],
    fault: { far: overWebSocket() },
    cure: { url: 'ws://127.0.0.1:PORT' },
  },
  {
    name: 'the port of another service',
    advice: ['checkPort'],
    fault: { far: answering('SSH-2.0-server\r\n') },
    cure: async () => ({ url: `mqtt://127.0.0.1:${(await openStage(broker())).port}` }),
  },
  {
    name: 'a refusal with no reason',
    advice: ['readBrokerLog'],
    fault: { far: onConnect(() => ReasonCode.UnspecifiedError) },
    cure: sound,
    command: 'doctor',
  },
  {
    name: 'a busy broker',
    advice: ['tryLater'],
    never: ['skipMqtt5'],
    fault: { far: onConnect(() => ReasonCode.ServerBusy) },
    cure: sound,
  },
  {
    name: 'a broker that has moved',
    advice: ['followRedirect'],
    fault: async () => {
      const serverReference = `127.0.0.1:${(await openStage(broker())).port}`;
      return {
        far: onConnect(() => ({
          type: 'connack',
          reasonCode: ReasonCode.ServerMoved,
          properties: { serverReference },
        })),
      };
    },
    cure: (_port, error) => ({
      options: { reconnect: { followRedirects: true } },
      flags: `--broker ${/it names (\S+\d)/.exec(error)[1]}`,
    }),
    command: 'pub',
  },
  {
    name: 'a backlog ahead of CONNACK',
    advice: ['discardBacklog'],
    fault: {
      far: onConnect(
        ({ cleanStart }) => !cleanStart && Array(1001).fill({ type: 'publish', topic: 'a', payload: Buffer.of() }),
      ),
      options: { clientId: 'a' },
      flags: '-i a -c',
    },
    cure: { options: { cleanStart: true }, flags: '-i a' },
    command: 'pub',
  },

  {
    name: 'no login',
    advice: ['giveLogin'],
    never: ['checkLogin', 'willTopic'],
    fault: { far: withLogin(ReasonCode.NotAuthorized) },
    cure: login,
    command: 'doctor',
  },
  {
    name: 'a wrong password',
    advice: ['checkLogin'],
    never: ['giveLogin', 'trimPassword', 'trimUsername'],
    fault: {
      far: withLogin(ReasonCode.BadUserNameOrPassword),
      options: { username: 'meter', password: 'rose' },
      flags: '-u meter -P rose',
    },
    cure: login,
    command: 'doctor',
  },
  ...[ReasonCode.NotAuthorized, Buffer.of(0x20, 2, 0, 4), CLOSE].map((answer, index): Scene => ({
    name: `a password with its line ending (${index})`,
    advice: ['trimPassword'],
    never: ['trimUsername'],
    fault: {
      far: withLogin(answer),
      options: { username: 'meter', password: ['tulip\n', 'tulip\r', Buffer.from('tulip\r\n')][index] },
    },
    cure: login,
  })),
  {
    name: 'a user name with a space after it',
    advice: ['trimUsername'],
    never: ['trimPassword'],
    fault: { far: withLogin(ReasonCode.NotAuthorized), options: { username: 'meter ', password: 'tulip' } },
    cure: login,
  },
  {
    name: 'a client id that is not allowed',
    advice: ['otherClientId'],
    never: ['otherKeepAlive'],
    fault: { far: onConnect(({ clientId }) => clientId !== 'a' && ReasonCode.ClientIdentifierNotValid) },
    cure: { options: { clientId: 'a' }, flags: '-i a' },
    command: 'doctor',
  },
  {
    name: 'a keep-alive that is too long on 3.1.1',
    advice: ['otherKeepAlive'],
    fault: { far: onConnect(({ keepAlive }) => keepAlive > 10 && ReasonCode.ClientIdentifierNotValid), ...to311 },
    cure: { options: { keepAliveSeconds: 10 }, flags: '-V 311 -k 10' },
    command: 'doctor',
  },
  {
    name: 'a client id that another client has',
    advice: ['ownClientId'],
    fault: {
      far: onConnect(
        ({ clientId }) =>
          clientId === 'a' && [{ type: 'connack' }, { type: 'disconnect', reasonCode: ReasonCode.SessionTakenOver }],
      ),
      options: { clientId: 'a', reconnect: { shouldRetry: () => false } },
      flags: '-i a',
    },
    cure: { options: { clientId: 'b' }, flags: '-i b' },
    command: 'doctor',
  },
  ...[undefined, { method: 'other' }].map((authenticator): Scene => ({
    name: `enhanced authentication with ${authenticator ? 'another' : 'no'} method`,
    advice: [authenticator ? 'otherMethod' : 'giveAuthenticator'],
    never: [authenticator ? 'giveAuthenticator' : 'otherMethod'],
    fault: {
      far: onConnect(
        ({ properties }) => properties.authenticationMethod !== 'token' && ReasonCode.BadAuthenticationMethod,
      ),
      options: { authenticator },
    },
    cure: { options: { authenticator: { method: 'token' } } },
  })),
  {
    name: 'enhanced authentication, which the command lacks',
    advice: ['giveAuthenticator'],
    fault: { far: onConnect(() => ReasonCode.BadAuthenticationMethod) },
    cure: sound,
    command: 'doctor',
    commandOnly: true,
  },
  { name: 'a ban', advice: ['liftBan'], fault: { far: onConnect(() => ReasonCode.Banned) }, cure: sound },

  willScene('willTopic', ReasonCode.NotAuthorized, ({ topic }) => topic !== 'gone', { topic: 'x' }, '--will-topic x'),
  willScene('willQos', ReasonCode.QosNotSupported, ({ qos }) => qos > 1, { qos: 2 }, '--will-qos 2'),
  willScene('willRetain', ReasonCode.RetainNotSupported, ({ retain }) => retain, { retain: true }, '--will-retain'),
  willScene(
    'willSize',
    ReasonCode.PacketTooLarge,
    ({ payload }) => payload.length > 3,
    { payload: 'long' },
    '--will-payload long',
  ),
  willScene(
    'willFormat',
    ReasonCode.PayloadFormatInvalid,
    ({ payload }) => payload[0] === 0x7b,
    { payload: '{' },
    '--will-payload {',
  ),

  ...[1, 2].flatMap((qos): Scene[] => [
    {
      name: `a broker that says that it takes no QoS ${qos}`,
      advice: [`qos${qos - 1}`],
      fault: { far: limited({ maximumQoS: qos - 1 }), publish: { qos }, flags: `-q ${qos}` },
      cure: { publish: { qos: qos - 1 }, flags: `-q ${qos - 1}` },
      command: 'pub',
    },
    ...[SILENCE, CLOSE, { type: 'disconnect', reasonCode: ReasonCode.QosNotSupported }].map((answer): Scene => ({
      name: `a device that answers QoS ${qos} with ${answer.type ?? answer}`,
      advice: [`qos${qos - 1}`],
      never: ['noRetain', `qos${2 - qos}`],
      fault: {
        far: broker({ publish: (packet) => packet.qos === qos && answer }),
        options: { ackTimeoutMs: 200 },
        publish: { qos },
      },
      cure: { options: { ackTimeoutMs: undefined }, publish: { qos: qos - 1 } },
      waits: true,
    })),
  ]),
  {
    name: 'a broker that says that it retains nothing',
    advice: ['noRetain'],
    fault: { far: limited({ retainAvailable: false }), publish: { retain: true }, flags: '-r' },
    cure: { publish: {}, flags: '' },
    command: 'pub',
  },
  {
    name: 'a broker that hangs up on a retained message',
    advice: ['noRetain'],
    fault: { far: broker({ publish: ({ retain }) => retain && CLOSE }), publish: { retain: true } },
    cure: { publish: {} },
    waits: true,
  },
  {
    name: 'a broker that hangs up on a forbidden topic',
    advice: ['checkRules'],
    fault: { far: broker({ publish: () => CLOSE }) },
    cure: sound,
    waits: true,
  },
  {
    name: 'a topic that doctor may not use',
    advice: ['allowedTopic'],
    fault: {
      far: broker({
        publish: ({ topic, packetId }) =>
          !topic.startsWith('plant/') && { type: 'puback', packetId, reasonCode: ReasonCode.NotAuthorized },
      }),
    },
    cure: { flags: '-t plant' },
    command: 'doctor',
    commandOnly: true,
  },
];
