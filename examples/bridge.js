// Joins a site's broker to a cloud's: readings go up through any outage, and commands come down.
//
//   node examples/bridge.js [site URL] [cloud URL] [folder]
//
// Stop either broker, or end this program with kill -9 and start it again: nothing is lost. Try it with:
//   mosquitto_sub -p 1884 -t 'sites/7/#' -q 1 -v
//   mosquitto_pub -t sensors/door -m open -q 1
import { bridge, MqttClient } from 'holdfast-mqtt';
import { diskStore } from 'holdfast-mqtt/store';

const [siteUrl = 'mqtt://localhost', cloudUrl = 'mqtt://localhost:1884', folder = 'bridge-queue'] =
  process.argv.slice(2);
const PREFIX = 'sites/7/';

// Each broker queues for this client id while the program is down.
const session = { clientId: 'bridge-7', sessionExpirySeconds: Infinity };
const site = new MqttClient({ ...session, brokers: siteUrl });
// The store takes the readings off the site's broker while the cloud is away.
const cloud = new MqttClient({ ...session, brokers: cloudUrl, store: diskStore(folder) });
for (const [name, client] of Object.entries({ site, cloud })) {
  client.on('connected', () => console.log(`connected to the ${name}`));
  client.on('dropped', ({ topic, error }) => console.log(`lost a message on ${topic}: ${error.message}`));
}

const stop = new AbortController();
const { signal } = stop;
for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stop.abort());

try {
  await Promise.all([
    bridge(site, cloud, { filters: 'sensors/#', topic: (name) => PREFIX + name, signal }),
    bridge(cloud, site, { filters: `${PREFIX}commands/#`, topic: (name) => name.slice(PREFIX.length), signal }),
  ]);
} finally {
  // Whatever cannot be delivered in this second stays on disk for the next start.
  await Promise.all([site, cloud].map((client) => client.close({ timeoutMs: 1000 })));
}
// A store that cannot be opened ends its client, which logs why, and so both bridges.
if (await cloud.closed) process.exitCode = 1;
