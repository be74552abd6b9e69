import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import mqtt from 'mqtt';

/** The broker, behind a proxy that the test controls. */
export const url = process.argv[2];

console.log('holdfast' in mqtt.MqttClient.prototype ? 'on holdfast-mqtt' : 'on MQTT.js');

/** Has the test reset every link. */
export async function cut() {
  process.send('cut');
  await once(process, 'message');
  process.disconnect();
}

/** Tries until it works, as a caller of a service does in an outage. */
export async function retried(attempt) {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (tries === 60) throw error;
      await sleep(250);
    }
  }
}
