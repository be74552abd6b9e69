// Toggles a Tasmota plug, and prints what the plug says that it has done. It works on MQTT 3.1.1 too.
//
//   node examples/tasmota.js mqtt://localhost tasmota_A1B2C3
import { ask, connect } from 'holdfast-mqtt';

const [url = 'mqtt://localhost', plug = 'tasmota'] = process.argv.slice(2);
const client = await connect(url);

try {
  const reply = await ask(client, `cmnd/${plug}/POWER`, 'TOGGLE', {
    replyOn: `stat/${plug}/RESULT`,
    match: (result) => 'POWER' in result.json(), // the results of other commands come there too
    qos: 0, // at QoS 1 a cut could toggle it twice
    timeoutMs: 5000,
  });
  console.log(`${plug} is ${reply.json().POWER === 'ON' ? 'on' : 'off'}`);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  await client.close();
}
