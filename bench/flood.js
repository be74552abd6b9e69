// Floods a client with 1 GB at QoS 0 while its reader has stopped, and checks that memory stays flat and the link up.
//
//   npm run build && node bench/flood.js
//
// The client runs with its default bounds in a process of its own. This one plays the broker: it writes as fast as the
// socket takes it, answers pings, and hangs up on a client that is silent for longer than its keep-alive allows.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { connect } from 'holdfast-mqtt';
import mqttPacket from 'mqtt-packet';

const MB = 1_000_000;
const FLOOD_BYTES = 1000 * MB;
const PAYLOAD_BYTES = 1000;
const INBOX_MESSAGES = 10_000;
const KEEP_ALIVE_SECONDS = 2;
/** A socket that takes nothing for this long has outlasted both sides' keep-alive, twice over. */
const HELD_BACK_MS = 3 * KEEP_ALIVE_SECONDS * 1000;
/** What is still in use after a collection may differ by this much between a full inbox and any later moment. */
const MOST_GROWTH_BYTES = 5 * MB;
const MQTT_5 = { protocolVersion: 5 };

/** Each stops reading in its own way. Only the first can make the client hold the broker back, until `released`. */
const READERS = {
  'a handler is stuck': (client, flood, released, count) => flood.forEach(() => (count(), released)),
  'a handler awaits a reply that never comes': (client, flood) =>
    flood.forEach(() => client.request('nobody', '', { timeoutMs: 600_000 })),
  'the loop has ended': async (client, flood, released, count) => {
    for await (const message of flood) {
      count(message);
      break;
    }
  },
};

await (process.send ? beFlooded(...process.argv.slice(2)) : main());

async function main() {
  for (const reader of Object.keys(READERS)) {
    const run = await flood(reader);
    const { received, dropped, inbox } = run.stats;
    const failures = Object.entries({
      'the inbox never filled': run.inUseWhenFull === undefined,
      'memory grew': run.mostInUse - run.inUseWhenFull > MOST_GROWTH_BYTES,
      'the link was lost': run.links !== 1 || !run.isLinkUp,
      'the flood did not get through': run.sent !== FLOOD_BYTES / PAYLOAD_BYTES || received !== run.sent,
      'messages are unaccounted for': dropped + inbox + run.handled < received - 1,
    }).flatMap(([failure, happened]) => (happened ? [failure] : []));

    console.log(`${reader}: ${failures.join(', ') || 'ok'}`);
    if (run.heldBackAt)
      console.log(`  held back after ${mb(run.heldBackAt)}; the handler went on ${HELD_BACK_MS / 1000} s later`);
    console.log(
      `  ${mb(run.sent * PAYLOAD_BYTES)} in ${run.seconds.toFixed(1)} s: ${received} messages, ${dropped} dropped`,
    );
    console.log(
      `  heap and buffers: ${mb(run.inUseAtStart)} at the start, ${mb(run.inUseWhenFull)} with a full inbox,`,
    );
    console.log(`  ${mb(run.mostInUse)} at most; resident: ${mb(run.mostResident)} at most`);
    console.log(`  connections: ${run.links}, pings: ${run.pings}`);
    if (failures.length > 0) process.exitCode = 1;
  }
}

function mb(bytes) {
  return `${(bytes / MB).toFixed(1)} MB`;
}

async function flood(reader) {
  const run = { links: 0, pings: 0, sent: 0, heldBackAt: 0, seconds: 0 };
  const server = createServer({ noDelay: true }, (socket) => {
    run.links++;
    serve(socket, run, async () => {
      const startedAt = performance.now();
      await pour(socket, run, () => child.send('release'));
      run.seconds = (performance.now() - startedAt) / 1000;
      child.send('report');
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `mqtt://127.0.0.1:${server.address().port}`;
  const child = fork(new URL(import.meta.url), [url, reader], { execArgv: ['--expose-gc'] });
  const died = once(child, 'exit').then(([status]) => Promise.reject(new Error(`the client exited with ${status}`)));
  const [report] = await Promise.race([once(child, 'message'), died]);
  child.kill();
  server.close();
  return { ...run, ...report };
}

function serve(socket, run, onSubscribed) {
  const send = (packet) => socket.write(mqttPacket.generate(packet, MQTT_5));
  const silence = setTimeout(() => socket.destroy(), 1.5 * KEEP_ALIVE_SECONDS * 1000).unref();
  const parser = mqttPacket.parser(MQTT_5).on('packet', ({ cmd, messageId, subscriptions }) => {
    silence.refresh();
    if (cmd === 'connect') send({ cmd: 'connack', reasonCode: 0, sessionPresent: false });
    if (cmd === 'publish') send({ cmd: 'puback', messageId });
    if (cmd === 'subscribe') send({ cmd: 'suback', messageId, granted: [0] });
    if (cmd === 'subscribe' && subscriptions[0].topic === 'flood' && run.links === 1) onSubscribed();
    if (cmd === 'pingreq') {
      run.pings++;
      send({ cmd: 'pingresp' });
    }
  });
  socket.on('data', (chunk) => parser.parse(chunk)).on('error', () => {});
}

async function pour(socket, run, onHeldBack) {
  const packet = mqttPacket.generate({ cmd: 'publish', topic: 'flood', payload: Buffer.alloc(PAYLOAD_BYTES) }, MQTT_5);
  const packets = Array(250).fill(packet);
  const batch = Buffer.concat(packets);
  const stall = setTimeout(() => {
    if (run.heldBackAt) return socket.destroy();
    run.heldBackAt = run.sent * PAYLOAD_BYTES;
    onHeldBack();
    stall.refresh();
  }, HELD_BACK_MS);
  while (run.sent * PAYLOAD_BYTES < FLOOD_BYTES && !socket.destroyed) {
    await new Promise((written) => socket.write(batch, () => setImmediate(written)));
    run.sent += packets.length;
    stall.refresh();
  }
  clearTimeout(stall);
}

async function beFlooded(brokers, reader) {
  const client = await connect({ brokers, keepAliveSeconds: KEEP_ALIVE_SECONDS, logger: false });
  const command = (name) => new Promise((resolve) => process.on('message', (text) => text === name && resolve()));
  const [released, reportWanted] = [command('release'), command('report')];
  process.on('disconnect', () => process.exit());

  const report = { inUseAtStart: inUse(), inUseWhenFull: undefined, mostInUse: 0, handled: 0 };
  function measure() {
    const now = inUse();
    if (client.stats().inbox >= INBOX_MESSAGES) report.inUseWhenFull ??= now;
    report.mostInUse = Math.max(report.mostInUse, now);
  }
  setInterval(measure, 1000);

  READERS[reader](client, await client.subscribe('flood', { qos: 0 }), released, () => report.handled++);
  await reportWanted;
  // Its acknowledgement comes behind the whole flood.
  const signal = AbortSignal.timeout(HELD_BACK_MS);
  const isLinkUp = await client.publish('alive', '', { signal }).then(Boolean, () => false);
  measure();
  process.send({ ...report, isLinkUp, stats: client.stats(), mostResident: process.resourceUsage().maxRSS * 1024 });
}

/** The second collection waits until the first has freed its buffers. */
function inUse() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}
