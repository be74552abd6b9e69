// Publishes to the broker of its first argument, through a store if there is a second, and a proxy if a third. It tries twice.
import { connect } from 'holdfast-mqtt';
import { diskStore } from 'holdfast-mqtt/store';

async function publish(brokers, folder, proxy) {
  const store = folder ? diskStore(folder) : undefined;
  const client = await connect({ brokers, clientId: 'bundled', logger: false, store, proxy });
  await client.publish('topic', 'x'.repeat(1000));
  await client.close();
  return 'published';
}

const report = () => publish(...process.argv.slice(2)).then(console.log, (error) => console.log(error.message));
report().then(report);
