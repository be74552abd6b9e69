/** What is measured. `need` is the least that holdfast-mqtt must reach, as a multiple of MQTT.js. */
const ALL = ['holdfast', 'mqttjs', 'aws-crt', 'floor'];
const PEERS = ['holdfast', 'mqttjs', 'aws-crt'];
/** aws-crt has no QoS 2, and keeps its memory where Node cannot count it. */
const without = (clients, client) => clients.filter((each) => each !== client);
const userProperties = { site: 'plant-3', unit: 'celsius', trace: '4bf92f3577b34da6' };

const rate = (table, name, measure, details) => ({
  table,
  name,
  measure,
  unit: '/s',
  need: 1,
  clients: PEERS,
  ...details,
});
const cost = (name, measure, unit, details) => ({
  table: 'costs',
  name,
  measure,
  unit,
  need: 1,
  clients: PEERS,
  ...details,
});
const both = (name, details) => [
  rate('variants', `Publish, ${name}`, 'publish', { qos: 1, ...details }),
  rate('variants', `Receive, ${name}`, 'receive', { qos: 1, ...details }),
];

export const jobs = [
  rate('main', 'Publish QoS 0', 'publish', { qos: 0, need: 3, clients: ALL }),
  rate('main', 'Publish QoS 1', 'publish', { qos: 1, need: 3, clients: ALL }),
  rate('main', 'Publish QoS 2', 'publish', { qos: 2, need: 4, clients: without(ALL, 'aws-crt') }),
  rate('main', 'Publish QoS 1, one at a time', 'publish', { qos: 1, atOnce: 1, clients: ALL }),
  rate('main', 'Receive QoS 0', 'receive', { qos: 0, need: 2.5, clients: ALL }),
  rate('main', 'Receive QoS 1', 'receive', { qos: 1, need: 4, clients: ALL }),
  rate('cold', 'Receive QoS 0, fresh process', 'receiveCold', { qos: 0, clients: without(ALL, 'aws-crt') }),
  rate('cold', 'Receive QoS 1, fresh process', 'receiveCold', { qos: 1, clients: without(ALL, 'aws-crt') }),

  ...both('4 KB', { bytes: 4096 }),
  ...both('1 MB', { bytes: 1 << 20, atOnce: 16 }),
  ...both('3 user properties', { userProperties }),
  ...both('10,000 topics', { topics: 10_000 }),
  ...both('TLS', { listener: 'tls' }),
  ...both('WebSocket', { listener: 'ws' }),
  ...both('MQTT 3.1.1', { protocolVersion: 4, clients: without(PEERS, 'aws-crt') }),
  rate('variants', 'Publish, draining the disk store', 'drain', { qos: 1, clients: without(PEERS, 'aws-crt') }),

  cost('99th-percentile latency at 5,000/s', 'latency', 'µs', {
    perSecond: 5000,
    isUnsteady: true,
    clients: without(PEERS, 'aws-crt'),
  }),
  cost('CPU to publish to Mosquitto', 'cpu', 'µs', { qos: 1, atOnce: 20, listener: 'mosquitto' }),
  cost('CPU to publish and receive by Mosquitto', 'cpu', 'µs', {
    qos: 1,
    atOnce: 20,
    echo: true,
    listener: 'mosquitto',
  }),
  cost('Memory for a queued message', 'queuedMemory', 'B', {
    listener: 'silent',
    most: 500,
    clients: without(PEERS, 'aws-crt'),
  }),
  cost('Memory for an idle client', 'idleMemory', 'B', { need: 0, most: 19_000, clients: without(PEERS, 'aws-crt') }),
  cost('From import to the first PUBACK', 'startUp', 'ms', { need: 2 }),
];

/** Each runs at two sizes, on holdfast-mqtt alone. */
export const growthJobs = [
  { name: 'Messages queued, then delivered', measure: 'queue', sizes: [100_000, 1_000_000] },
  { name: 'Messages queued, then aborted', measure: 'abort', sizes: [100_000, 1_000_000], listener: 'silent' },
  { name: 'Messages queued, then expired', measure: 'expiry', sizes: [100_000, 1_000_000], listener: 'silent' },
  { name: 'Messages in the window', measure: 'window', sizes: [6_553, 65_535] },
  { name: 'Subscriptions, each with a reader', measure: 'subscriptions', sizes: [1_000, 10_000] },
  { name: 'Idle batch readers beside a busy one', measure: 'idleBatches', sizes: [100, 1_000] },
  { name: 'Idle keyed readers beside a busy one', measure: 'idleKeyed', sizes: [100, 1_000] },
  { name: 'Filters in one subscribe(), for each', measure: 'filters', sizes: [2_000, 20_000] },
  { name: 'listen() calls on one filter, for each', measure: 'listeners', sizes: [2_000, 20_000] },
  {
    name: 'Filters in an aborted subscribe(), for each',
    measure: 'abortedFilters',
    sizes: [15_000, 150_000],
    listener: 'silent',
  },
  { name: 'KB of certificates to parse, for each', measure: 'certificates', sizes: [400, 4_000], listener: 'silent' },
  { name: 'KB of broker URL to parse, for each', measure: 'urls', sizes: [400, 4_000], listener: 'silent' },
  { name: 'KB of auth file to parse, for each', measure: 'authFile', sizes: [400, 4_000], listener: 'silent' },
];
