/**
 * What a router costs: `npm run build && node bench/routing.js`. It takes about a minute, prints Markdown, and exits with 1
 * if a target is missed. The two sides of a comparison take turns, and its ratio is the median of those of the rounds.
 */
import { connect, router, topic } from 'holdfast-mqtt';
import { testMessage } from 'holdfast-mqtt/testing';
import { countFlood, floodOrder } from './speed/measures.js';
import { startServers } from './speed/servers.js';

const TOPICS = 1000;

/** The routes differ in a level that comes after a parameter, so each is a candidate until then. The last is `temperature`. */
function routerOf(count, handler) {
  const app = router();
  for (let index = count - 1; index >= 0; index--) app.on(topic(`plant/{line}/${sensor(index)}`), handler);
  return app;
}

function sensor(index) {
  return index === 0 ? 'temperature' : `sensor-${String(index).padStart(4, '0')}`;
}

/** `handle` alone. The messages are for `used` routes, evenly spread from the first to the last. */
function finding(count, used) {
  let handled = 0;
  const { handle } = routerOf(count, ({ params }) => params.line && handled++);
  const messages = Array.from({ length: TOPICS }, (_, index) => {
    const name = `plant/line-${index}/${sensor((index % used) * (count / used))}`;
    return testMessage(Buffer.from(name).toString(), 'x'); // In one piece, as a topic from the network is.
  });
  // A round is short and counts the time on a core, so that other work on the machine bears on both sides alike.
  return () => {
    handled = 0;
    const start = process.cpuUsage();
    for (let pass = 0; pass < 100; pass++) for (const message of messages) handle(message);
    const { user, system } = process.cpuUsage(start);
    return (handled / (user + system)) * 1e6;
  };
}

/** A flood of 64-byte messages on 1,000 topics, from the sink of the speed benchmark. */
function reading(qos, routes) {
  let count;
  const handler = routes ? routerOf(routes, ({ value }) => count(value)).handle : ({ payload }) => count(payload);
  return async () => {
    const client = await connect({ brokers: servers.urls.tcp, logger: false });
    const subscription = await client.subscribe('plant/#');
    const flood = countFlood();
    count = flood.onMessage;
    await client.publish('flood', floodOrder({ qos, topics: TOPICS }), { qos: 0 });
    const rate = await Promise.race([flood.rate, subscription.forEach(handler)]);
    await client.close({ timeoutMs: 0 });
    return rate;
  };
}

/** `need` is the least that the first must reach, as a multiple of the second. "The same cost" leaves a fifth for noise. */
const COMPARISONS = [
  {
    name: '`handle` with 10,000 routes, against 10',
    runs: [finding(10_000, 10), finding(10, 10)],
    count: 41,
    need: 0.8,
  },
  { name: 'The same, with 1,000 of the routes in use', runs: [finding(10_000, 1000), finding(10, 10)], count: 41 },
  {
    name: '`forEach` with 10,000 routes, against a bare one, QoS 0',
    runs: [reading(0, 10_000), reading(0)],
    count: 7,
    need: 0.5,
  },
  { name: 'The same at QoS 1', runs: [reading(1, 10_000), reading(1)], count: 7, need: 0.5 },
];

const servers = await startServers();
try {
  console.log('| Measure | Result | Against | Ratio | Target |\n| --- | --: | --: | --: | --- |');
  for (const { name, runs, count, need } of COMPARISONS) {
    const rounds = [];
    for (let round = 0; round < count; round++) rounds.push([await runs[0](), await runs[1]()]);
    const [ours, other] = [0, 1].map((side) => perSecond(median(rounds.map((rates) => rates[side]))));
    const ratio = median(rounds.map(([one, another]) => one / another));
    const isMet = !need || ratio >= need;
    if (!isMet) process.exitCode = 1;
    const target = need ? `at least ${need}×: ${isMet ? 'met' : 'missed'}` : 'none';
    console.log(`| ${name} | ${ours} | ${other} | ${ratio.toFixed(2)}× | ${target} |`);
  }
} finally {
  servers.stop();
}

function median(values) {
  return values.sort((a, b) => a - b)[values.length >> 1];
}

function perSecond(rate) {
  return `${Number(rate.toPrecision(3)).toLocaleString('en')}/s`;
}
