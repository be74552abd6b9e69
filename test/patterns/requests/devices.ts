/** Stand-ins that answer on the topics of real devices and services. */
import type { Message, MqttClient } from '../../../src/index.js';

async function serve(client: MqttClient, filter: string, handler: (message: Message) => unknown): Promise<void> {
  (await client.subscribe(filter)).forEach(handler, { concurrency: 64 }).catch(() => {});
}

/** A plug that reports each command on RESULT, and its relay on POWER too. */
export function tasmota(client: MqttClient, name: string): Promise<void> {
  let POWER = 'OFF';
  const say = (leaf: string, text: string) => client.publish(`stat/${name}/${leaf}`, text, { qos: 0 });
  return serve(client, `cmnd/${name}/+`, (command) => {
    if (!/\/power$/i.test(command.topic)) return say('RESULT', '{"Command":"Unknown"}');
    const wanted = command.text().toUpperCase();
    POWER = wanted === 'TOGGLE' ? (POWER === 'ON' ? 'OFF' : 'ON') : wanted || POWER;
    return Promise.all([say('RESULT', JSON.stringify({ POWER })), say('POWER', POWER)]);
  });
}

/** A bridge that renames devices. It takes its time, so that its responses come in any order. */
export function zigbee2mqtt(client: MqttClient): Promise<void> {
  return serve(client, 'zigbee2mqtt/bridge/request/#', async (request) => {
    const { transaction, ...data } = request.json();
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 20));
    const outcome = data.to ? { status: 'ok', data } : { status: 'error', data: {}, error: 'Invalid payload' };
    await client.publish(request.topic.replace('request', 'response'), JSON.stringify({ ...outcome, transaction }));
  });
}

/** A shadow service that has the shadow of one thing, `pump`. */
export function shadows(client: MqttClient): Promise<void> {
  return serve(client, '$aws/things/+/shadow/get', (request) => {
    const { clientToken } = request.json();
    const [leaf, document] = request.topic.includes('/pump/')
      ? ['accepted', { state: { reported: { rpm: 900 } }, version: 3 }]
      : ['rejected', { code: 404, message: 'Thing not found' }];
    return client.publish(`${request.topic}/${leaf}`, JSON.stringify({ ...document, clientToken }));
  });
}
