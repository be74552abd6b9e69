// sparkplug-client asks for MQTT.js 4, and knows nothing of the override.
const { MqttClient } = require('holdfast-mqtt/mqttjs');
const { newClient } = require('sparkplug-client');

const names = { groupId: 'plant', edgeNode: 'pump', clientId: 'pump', username: 'pump', password: 'secret' };
const node = newClient({ serverUrl: process.argv[2], ...names });
node.on('birth', () => {
  console.log(node.client instanceof MqttClient);
  node.stop();
});
