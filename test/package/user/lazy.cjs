// Prints the packages and the costly modules of Node that are loaded by the time of the first acknowledgement.
const { connect } = require('holdfast-mqtt');

connect(process.argv[2]).then(async (client) => {
  await client.publish('topic', 'payload');
  const packages = Object.keys(require.cache).flatMap((path) => /node_modules.([\w-]+)/.exec(path)?.[1] ?? []);
  const builtIn = process.moduleLoadList.filter((name) => /^NativeModule (tls|https?)$/.test(name));
  console.log([...new Set(packages), ...builtIn].sort().join());
  await client.close();
});
