import { once } from 'node:events';
import { connect as connectTcp } from 'node:net';
import { ignore, KEPT, onBothVersions, V5 } from '../stage.js';

/** Ends the client right after that many attempts, so that the record does not depend on the clock. */
async function endAfterCloses(stage, client, count) {
  client.on('close', () => --count === 0 && setImmediate(() => client.end(stage.callback('end'))));
  await stage.hears('end:');
}

export default {
  ...onBothVersions('the defaults', async (stage, version) => {
    const client = stage.watch(stage.mqtt.connect(stage.url, version));
    await stage.hears('connect');
    const { keepalive, reconnectPeriod, connectTimeout, clean, resubscribe, protocol, host, hostname, port } =
      client.options;
    stage.note('options', { keepalive, reconnectPeriod, connectTimeout, clean, resubscribe, protocol, host, hostname });
    stage.note('port', port === stage.port);
    await stage.call(client, 'end');
  }),

  ...onBothVersions('a login, a will and properties', async (stage, version) => {
    const properties = { willDelayInterval: 5, contentType: 'text/plain', userProperties: { a: ['1', '2'] } };
    stage.open({
      ...version,
      ...KEPT,
      username: 'user',
      password: Buffer.from('secret'),
      keepalive: 10,
      will: { topic: 'state', payload: 'gone', qos: 1, retain: true, properties },
      properties: { sessionExpiryInterval: 60, receiveMaximum: 7, maximumPacketSize: 999, userProperties: { b: 'c' } },
      nameOfAFramework: { serializer: ignore },
      rejectUnauthorized: false,
    });
    await stage.hears('connect');
  }),

  async 'a login and a client id in the URL go before the options'(stage) {
    const url = `mqtt://us%40er:p%3Aw:d@127.0.0.1:${stage.port}/unused?clientId=from-url`;
    stage.open({ username: 'other', password: 'other', clientId: 'other', will: { topic: 'state' } }, url);
    await stage.hears('connect');
  },

  async 'options alone are used as they are, with a port from the environment'(stage) {
    const options = stage.options({ host: '127.0.0.1', port: String(stage.port), username: undefined, will: null });
    stage.note('same', stage.watch(stage.mqtt.connect(options)).options === options);
    await stage.hears('connect');
  },

  async 'the properties of CONNACK'(stage) {
    const limits = {
      receiveMaximum: 5,
      maximumQoS: 1,
      maximumPacketSize: 900,
      topicAliasMaximum: 3,
      serverKeepAlive: 9,
    };
    const more = {
      assignedClientIdentifier: 'given',
      responseInformation: 'replies',
      userProperties: { a: ['1', '2'] },
    };
    stage.connack = { properties: { ...limits, ...more, retainAvailable: false } };
    const client = stage.open({ ...V5, clientId: '' });
    await stage.hears('connect');
    stage.note('fields', client.keepalive, client.serverProperties, String(client.serverProperties.retainAvailable));
  },

  async 'a hang-up, a reset, and a broker that stays down'(stage) {
    const client = await stage.connected();
    stage.hangUp();
    await stage.hears('connect');
    stage.reset();
    await stage.hears('connect', 2);
    stage.goDown();
    stage.hangUp();
    await endAfterCloses(stage, client, 3);
  },

  async 'a broker that is down from the start'(stage) {
    stage.goDown();
    await endAfterCloses(stage, stage.open(), 2);
  },

  async 'an error with no listener'(stage) {
    stage.goDown();
    const client = stage.watch(stage.mqtt.connect(stage.url, stage.options()), ['close', 'reconnect']);
    client.emit('error', new Error('of the program'));
    await endAfterCloses(stage, client, 2);
  },

  async 'a hang-up before CONNACK'(stage) {
    stage.answers.connect = () => stage.hangUp();
    await endAfterCloses(stage, stage.open(), 2);
  },

  async 'no CONNACK within connectTimeout'(stage) {
    stage.answers.connect = ignore;
    await endAfterCloses(stage, stage.open({ connectTimeout: 500 }), 2);
  },

  async 'no answer to a ping'(stage) {
    stage.answers.pingreq = ignore;
    const client = await stage.connected({ keepalive: 1 });
    await endAfterCloses(stage, client, 1);
    stage.wire.length = 1;
  },

  async "the broker's DISCONNECT"(stage) {
    await stage.connected(V5);
    stage.send({ cmd: 'disconnect', reasonCode: 0x8b, properties: { reasonString: 'for an upgrade' } });
    stage.hangUp();
    await stage.hears('connect');
  },

  ...Object.fromEntries(
    [
      [4, [1, 2, 3, 4, 5]],
      [5, [0x80, 0x84, 0x85, 0x86, 0x87, 0x88, 0x89, 0x8a, 0x8c, 0x97]],
    ].map(([protocolVersion, codes]) => [
      `a refusal stops the client until reconnect(), on version ${protocolVersion}`,
      async (stage) => {
        const client = stage.open({ protocolVersion, manualConnect: true });
        client.on('error', (error) => stage.note('class', error instanceof stage.mqtt.ErrorWithReasonCode));
        for (const [index, code] of codes.entries()) {
          stage.connack = { returnCode: code, reasonCode: code };
          client[index === 0 ? 'connect' : 'reconnect']();
          await stage.hears('close', index + 1);
        }
      },
    ]),
  ),

  async reconnectOnConnackError(stage) {
    stage.connack = { returnCode: 4 };
    let refusals = 0;
    stage.open({ reconnectOnConnackError: true }).on('error', () => ++refusals === 2 && (stage.connack = {}));
    await stage.hears('connect');
  },

  async 'a reconnectPeriod of 0, with reconnect() in a listener'(stage) {
    const client = await stage.connected({ reconnectPeriod: 0 });
    client.once('close', () => setTimeout(() => client.reconnect()));
    stage.hangUp();
    await stage.hears('connect');
    stage.hangUp();
    await stage.hears('close', 2);
  },

  async 'a reconnectPeriod that is set to 0 later'(stage) {
    (await stage.connected()).options.reconnectPeriod = 0;
    stage.hangUp();
    await stage.hears('close');
  },

  async 'the period between attempts'(stage) {
    const client = await stage.connected({ reconnectPeriod: 400 });
    stage.hangUp();
    await once(client, 'close');
    const closedAt = performance.now();
    await stage.hears('connect');
    stage.note('waited', performance.now() - closedAt > 390);
  },

  async 'a password and a will that a listener renews'(stage) {
    const client = await stage.connected({ username: 'user', password: 'old' });
    client.on('reconnect', () =>
      Object.assign(client.options, { password: 'new', will: { topic: 'will', payload: '2' } }),
    );
    stage.hangUp();
    await stage.hears('connect');
  },

  async 'a new client id and keep-alive, with a queue and a filter'(stage) {
    const client = await stage.connected();
    await stage.call(client, 'subscribe', 'a');
    client.on('close', () => ['1', '2'].map((text) => client.publish('queued', text)));
    client.on('reconnect', () => Object.assign(client.options, { clientId: 'new', keepalive: 5 }));
    stage.hangUp();
    await stage.reads('subscribe', 2);
  },

  async 'servers, of which the first is down'(stage) {
    const servers = [stage.port, await stage.listen()].map((port) => ({ host: '127.0.0.1', port }));
    stage.goDown();
    stage.watch(stage.mqtt.connect(stage.options({ servers })));
    await stage.hears('connect');
  },

  async 'a WebSocket with a path, a query and headers'(stage) {
    const wsOptions = { origin: 'https://app.example', headers: { token: 7 } };
    stage.open({ wsOptions }, `ws://127.0.0.1:${await stage.listenForWebSockets()}/mqtt?key=a%20b`);
    await stage.hears('connect');
  },

  async 'transformWsUrl, which also chooses the client id'(stage) {
    const port = await stage.listenForWebSockets();
    let calls = 0;
    const transformWsUrl = (url, options, client) => {
      stage.wire.push(`transform ${url.replace(port, 'PORT')} ${options === client.options}`);
      client.options.clientId = `signed-${++calls}`;
      return `${url}?signature=${calls}`;
    };
    stage.open({ transformWsUrl }, `ws://127.0.0.1:${port}`);
    await stage.hears('connect');
    stage.hangUp();
    await stage.hears('connect', 2);
  },

  async 'a stream of the program'(stage) {
    const client = stage.watch(new stage.mqtt.MqttClient(() => connectTcp(stage.port, '127.0.0.1'), stage.options()));
    await stage.hears('connect');
    await stage.call(client, 'publish', 'a', 'x', { qos: 1 });
  },

  async 'enhanced authentication'(stage) {
    const authenticationMethod = 'riddle';
    const auth = (text) => ({
      cmd: 'auth',
      reasonCode: 0x18,
      properties: { authenticationMethod, authenticationData: Buffer.from(text) },
    });
    stage.answers.connect = () => stage.send(auth('question'));
    stage.answers.auth = () => stage.send({ cmd: 'connack', reasonCode: 0, properties: { authenticationMethod } });
    const client = stage.watch(
      stage.mqtt.connect(stage.url, stage.options({ ...V5, properties: auth('hello').properties })),
      [],
    );
    client.handleAuth = (packet, callback) => callback(stage.note('handleAuth', packet), auth('answer'));
    await once(client, 'connect');
  },

  async connectAsync(stage) {
    const attempt = (...rest) =>
      stage.mqtt.connectAsync(stage.url, stage.options(), ...rest).then(
        (client) => stage.note('resolved', stage.watch(client, []).connected),
        (error) => stage.note('rejected', error),
      );
    await attempt();
    stage.connack = { returnCode: 5 };
    await attempt();
    stage.answers.connect = () => stage.hangUp();
    await attempt(false);
    stage.goDown();
    await attempt();
  },

  async "the methods of Node's emitter, and a stream that takes listeners"(stage) {
    const client = await stage.connected();
    client.stream.on('error', ignore).setMaxListeners(0);
    client.setMaxListeners(0).prependOnceListener('close', () => stage.note('first'));
    stage.note(
      'emitter',
      client.getMaxListeners(),
      client.listenerCount('message'),
      client instanceof stage.mqtt.Client,
    );
    await stage.call(client, 'end');
  },
};
