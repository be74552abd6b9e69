/**
 * What a call costs with 100 in flight and with 10,000: `npm run build && node bench/requests.js`. It prints Markdown, and
 * exits with 1 if the cost grows. Each figure is the median of rounds that take turns in one process. The broker is a
 * stream in memory, which holds its answers back until that many calls wait. Its own time is left out. An argument
 * picks the rows that have it in their name.
 */
import { Duplex } from 'node:stream';
import { ask, connect, requestMany, respond } from 'holdfast-mqtt';
import { generate, parser } from 'mqtt-packet';

const SIZES = [100, 10_000];
const ROUNDS = 5;
const CALLS = 10_000;
/** What 10,000 calls hold outlives the young heap, and misses the processor's caches. A cost that followed their number would be 100×. */
const MOST_GROWTH = 2;

const encode = (packet) => generate(packet, { protocolVersion: 5 });
const publish = (topic, properties, more) => encode({ cmd: 'publish', topic, payload: 'value', properties, ...more });
const replyTo = ({ properties: { responseTopic, correlationData } }) => publish(responseTopic, { correlationData });
const resultOf = ({ topic }) => publish(`${topic.replace('cmnd', 'stat')}/RESULT`);

async function first(replies) {
  for await (const reply of replies) return reply;
}

/** `call` starts the nth call of a burst, and `answers` makes the broker's packets for all that it has got. */
const WORKLOADS = {
  '`request()`, answered in order': {
    call: (client) => client.request('service', 'question'),
    answers: (packets) => packets.map(replyTo),
  },
  '`request()`, answered in reverse': {
    call: (client) => client.request('service', 'question'),
    answers: (packets) => packets.map(replyTo).reverse(),
  },
  '`requestMany()`, for one reply': {
    call: (client) => first(requestMany(client, 'service', 'question', { maxReplies: 1 })),
    answers: (packets) => packets.map(replyTo),
  },
  '`ask()`, of one device': {
    call: (client) => ask(client, 'cmnd/0', 'question', { replyOn: 'stat/0/RESULT' }),
    answers: (packets) => packets.map(resultOf),
  },
  '`ask()`, with a wildcard for each device': {
    call: (client, n) => ask(client, `cmnd/${n}`, 'question', { replyOn: `stat/${n}/+` }),
    answers: (packets) => packets.map(resultOf),
  },
};

class Broker {
  /** The time that it has taken itself. */
  busyMs = 0;
  #parser = parser({ protocolVersion: 5 }).on('packet', (packet) => this.#take(packet));
  #output = [];
  #published = [];
  #awaited;
  socket = new Duplex({
    read() {},
    write: (chunk, _, done) => void (this.#work(() => this.#parser.parse(chunk)), done()),
    final: (done) => void (this.socket.push(null), done()),
  });

  /** Once the client has published `count` messages, it gets the packets that `answers` makes of them. */
  after(count, answers) {
    return new Promise((resolve) => (this.#awaited = { count, answers, resolve }));
  }

  send(makePackets) {
    this.#work(() => (this.#output = makePackets()));
  }

  #work(job) {
    const start = performance.now();
    job();
    const bytes = Buffer.concat(this.#output.splice(0));
    this.busyMs += performance.now() - start;
    if (bytes.length > 0) setImmediate(() => this.socket.push(bytes));
  }

  #take(packet) {
    const { cmd, messageId, subscriptions, unsubscriptions } = packet;
    const answer = (fields) => this.#output.push(encode({ messageId, ...fields }));
    if (cmd === 'connect') answer({ cmd: 'connack', reasonCode: 0 });
    if (cmd === 'pingreq') answer({ cmd: 'pingresp' });
    if (cmd === 'subscribe') answer({ cmd: 'suback', granted: subscriptions.map(({ qos }) => qos) });
    if (cmd === 'unsubscribe') answer({ cmd: 'unsuback', granted: unsubscriptions.map(() => 0) });
    if (cmd !== 'publish') return;
    answer({ cmd: 'puback', reasonCode: 0 });
    if (this.#published.push(packet) < this.#awaited.count) return;
    this.#output.push(...this.#awaited.answers(this.#published.splice(0)));
    this.#awaited.resolve();
  }
}

/** Each of these returns a function that runs one burst. */
function calling({ call, answers }) {
  return (client, broker, size) => async () => {
    void broker.after(size, answers);
    const replies = await Promise.all(Array.from({ length: size }, (_, n) => call(client, n)));
    if (replies.some((reply) => reply.text() !== 'value')) throw new Error('a reply is wrong');
  };
}

async function responding(client, broker, size) {
  let [count, running, gate, open] = [0, 0];
  const handler = respond(() => (++running === size && open(), gate));
  void (await client.subscribe('service')).forEach(handler, { concurrency: size });
  const request = (_, n) =>
    publish(
      'service',
      { responseTopic: 'back', correlationData: Buffer.from(`${count++}`) },
      { qos: 1, messageId: n + 1 },
    );
  return async () => {
    running = 0;
    gate = new Promise((resolve) => (open = resolve));
    const answered = broker.after(size, () => []);
    broker.send(() => Array.from({ length: size }, request));
    await answered;
    do await new Promise(setImmediate);
    while (client.stats().inbox > 0);
  };
}

async function prepare(workload, size) {
  const broker = new Broker();
  const client = await connect({ brokers: 'mqtt://127.0.0.1', dial: () => broker.socket });
  return { size, broker, client, burst: await workload(client, broker, size), costs: [] };
}

async function microsecondsEach({ size, broker, burst }) {
  const start = performance.now() - broker.busyMs;
  for (let done = 0; done < CALLS; done += size) await burst();
  return ((performance.now() - broker.busyMs - start) * 1000) / CALLS;
}

const rows = Object.entries(WORKLOADS).map(([name, workload]) => [name, calling(workload)]);
console.log('| Call | 100 in flight | 10,000 in flight | Ratio | Target |\n| --- | --: | --: | --: | --- |');
for (const [name, workload] of [...rows, ['`respond()`', responding]]) {
  if (!name.includes(process.argv[2] ?? '')) continue;
  const runs = await Promise.all(SIZES.map((size) => prepare(workload, size)));
  for (let round = 0; round < ROUNDS; round++) for (const run of runs) run.costs.push(await microsecondsEach(run));
  await Promise.all(runs.map(({ client }) => client.close()));
  const [small, large] = runs.map(({ costs }) => costs.sort((a, b) => a - b)[ROUNDS >> 1]);
  const isMet = large <= MOST_GROWTH * small;
  if (!isMet) process.exitCode = 1;
  const cells = [`${small.toFixed(1)} µs`, `${large.toFixed(1)} µs`, `${(large / small).toFixed(2)}×`];
  console.log(`| ${name} | ${cells.join(' | ')} | at most ${MOST_GROWTH}×: ${isMet ? 'met' : 'MISSED'} |`);
}
