// A program for MQTT.js. It must compile against MQTT.js's own types, and against ours.
import { readFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import mqtt, { connect, connectAsync, ErrorWithReasonCode, ErrorWithSubackPacket, MqttClient } from 'mqtt';
import * as everything from 'mqtt';
import type {
  ClientSubscribeCallback,
  CloseCallback,
  DoneCallback,
  IClientOptions,
  IClientPublishOptions,
  IClientSubscribeOptions,
  IConnackPacket,
  IDisconnectPacket,
  IPublishPacket,
  ISecureClientOptions,
  ISubscriptionGrant,
  ISubscriptionMap,
  MqttClientEventCallbacks,
  MqttProtocol,
  OnMessageCallback,
  Packet,
  PacketCallback,
} from 'mqtt';

const protocol: MqttProtocol = 'mqtts';
const secure: ISecureClientOptions = {
  ca: [readFileSync('ca.pem')],
  cert: 'text',
  key: readFileSync('key.pem'),
  rejectUnauthorized: true,
  ALPNProtocols: [Buffer.from('mqtt')],
};
const options: IClientOptions = {
  ...secure,
  protocol,
  host: 'broker.example',
  port: 8883,
  path: '/mqtt',
  servername: 'broker.example',
  servers: [{ host: 'a.example', port: 1883, protocol: 'ssl' }],
  username: 'user',
  password: Buffer.from('secret'),
  clientId: 'pump-7',
  clean: false,
  keepalive: 30,
  protocolId: 'MQTT',
  protocolVersion: 5,
  reconnectPeriod: 500,
  reconnectOnConnackError: true,
  connectTimeout: 5_000,
  queueQoSZero: false,
  resubscribe: true,
  reschedulePings: true,
  manualConnect: true,
  timerVariant: 'native',
  log: (...values) => console.log(...values),
  will: { topic: 'state', payload: 'gone', qos: 1, retain: true, properties: { willDelayInterval: 5 } },
  properties: { sessionExpiryInterval: 60, userProperties: { site: ['north'] } },
  wsOptions: { headers: { Authorization: 'Bearer token' }, rejectUnauthorized: true },
  transformWsUrl(url, given, client) {
    client.options.password = given.clientId ?? '';
    return url.toLowerCase();
  },
};

export const clients: mqtt.MqttClient[] = [
  connect('mqtt://h'),
  mqtt.connect(options),
  everything.connect('mqtt://h', options),
];
export const more: everything.MqttClient[] = [new mqtt.Client(() => connectTcp(1883), options)];
export const settings: mqtt.IClientOptions = { ...clients[0].options, log: (text: string) => console.log(text) };

const onMessage: OnMessageCallback = (topic, payload, packet) => [topic.length, payload.readUInt8(), packet.retain];
const onAnswer: PacketCallback = (error, packet) => error?.message ?? packet?.messageId;
const onGranted: ClientSubscribeCallback = (error, granted, suback) => [
  error,
  granted?.[0].qos === 128,
  suback?.granted,
];
const onClosed: CloseCallback = (error) => error?.stack;
const sending: IClientPublishOptions = {
  qos: 2,
  retain: true,
  dup: false,
  properties: { topicAlias: 1 },
  cbStorePut() {},
};
const filter: IClientSubscribeOptions = {
  qos: 1,
  nl: true,
  rap: false,
  rh: 2,
  properties: { subscriptionIdentifier: 1 },
};
const map: ISubscriptionMap = { 'a/#': filter, b: { qos: 0 } };

export function listen<T extends keyof MqttClientEventCallbacks>(
  event: T,
  listener: MqttClientEventCallbacks[T],
): void {
  clients[0].on(event, listener);
}

export async function work(): Promise<void> {
  const client: MqttClient = await connectAsync('mqtt://h', options, false);
  await Promise.all([connectAsync('mqtt://h'), mqtt.connectAsync(options)]);
  client
    .on('connect', (connack) => connack satisfies IConnackPacket)
    .on('disconnect', (packet) => packet satisfies IDisconnectPacket)
    .on('message', async (topic, payload, packet) => [
      topic.split('/'),
      payload.toString('hex'),
      packet.properties?.userProperties,
    ])
    .once('error', (error) => error instanceof ErrorWithReasonCode && error.code.toFixed())
    .on('packetsend', ({ cmd }) => cmd)
    .prependListener('offline', () => {})
    .off('message', onMessage)
    .removeAllListeners('close')
    .setMaxListeners(client.listenerCount('end'));
  client.stream.on('error', console.error).setMaxListeners(0);

  client
    .publish('a', 'x')
    .publish('a', Buffer.alloc(1), onAnswer)
    .publish('a', 'x', sending, (error) => error?.name);
  client
    .subscribe('a')
    .subscribe(['a'], onGranted)
    .subscribe(map, { properties: {} })
    .subscribe('a', filter, onGranted);
  client.subscribe('a', { qos: 1 }, (error) => error instanceof ErrorWithSubackPacket && error.packet.granted);
  client.unsubscribe('a').unsubscribe(['a'], onAnswer).unsubscribe('a', { properties: {} }, onAnswer);
  const answers: (Packet | undefined)[] = [
    await client.publishAsync('a', 'x', { qos: 1 }),
    await client.unsubscribeAsync(['a']),
  ];
  const grants: ISubscriptionGrant[] = await client.subscribeAsync(map);
  const flags: boolean[] = [client.connected, client.reconnecting, client.disconnecting, client.disconnected];
  const numbers: number[] = [client.queue.length, client.keepalive, client.getLastMessageId()];
  console.log(answers, grants, flags, numbers, client.serverProperties?.maximumQoS);

  client.handleMessage = (packet, callback) => callback(packet.qos > 0 ? undefined : new Error('no'));
  client.handleAuth = (packet, callback) => callback(undefined, packet);
  client.end().end(true).end(onClosed).end(false, onClosed).end({ reasonCode: 4 }, onClosed).end(false, {}, onClosed);
  await Promise.all([
    client.endAsync(),
    client.endAsync(true),
    client.endAsync({}),
    client.endAsync(false, { reasonCode: 0 }),
  ]);
  client.reconnect().connect();

  // @ts-expect-error A QoS is 0, 1 or 2.
  client.publish('a', 'x', { qos: 3 });
  // @ts-expect-error There is no such event.
  client.on('connected', () => {});
  // @ts-expect-error A payload is no number.
  client.on('message', (_topic, payload: number) => payload);
}

export class Slow extends MqttClient {
  override handleMessage(packet: IPublishPacket, callback: DoneCallback): void {
    setTimeout(() => super.handleMessage(packet, callback), 10);
  }
}
