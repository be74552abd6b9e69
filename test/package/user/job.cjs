const { mkdtempSync } = require('node:fs');

/** The main job, by way of everything that the package loads only when it is needed. */
module.exports = async function job({ connect }, { diskStore }, { startBroker }) {
  const broker = await startBroker({ logger: false });
  const options = { logger: false, reconnect: { minDelayMs: 10 } };
  const reader = await connect({ ...options, brokers: broker.wsUrl });
  const subscription = await reader.subscribe('readings', { qos: 2 });
  const received = [];
  const stop = new AbortController();
  const reading = subscription.forEach((message) => received.push(message.text()) === 3 && stop.abort(), {
    concurrency: 2,
    signal: stop.signal,
  });

  const store = diskStore(mkdtempSync('queue-'));
  const brokers = broker.url.replace('127.0.0.1', 'localhost');
  const writer = await connect({ ...options, brokers, clientId: 'writer', store });
  await writer.publish('readings', 'before', { qos: 2 });
  broker.dropConnections();
  await writer.publish('readings', new TextEncoder().encode('during'), { qos: 2 });
  await writer.publish('readings', 'after', { qos: 2 });
  await reading;

  await Promise.all([reader.close(), writer.close()]);
  await broker.close();
  return received;
};
