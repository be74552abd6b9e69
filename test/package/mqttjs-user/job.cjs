/** The main job of a program for MQTT.js. It resolves with what came back. */
module.exports = async (mqtt, url) => {
  const client = await mqtt.connectAsync(url, { protocolVersion: 5 });
  const echo = new Promise((resolve) => client.once('message', (...values) => resolve(values)));
  await client.subscribeAsync('echo', { qos: 1 });
  await client.publishAsync('echo', 'Tür', { qos: 1, properties: { correlationData: new Uint8Array([255]) } });
  const [topic, payload, { properties }] = await echo;
  await client.endAsync();
  return [topic, payload.toString(), payload.toString('hex'), properties.correlationData.readUInt8(0)].join();
};
