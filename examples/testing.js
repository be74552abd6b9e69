// Tests a program of your own against outages, with the embedded broker and Node's test runner.
//
//   node examples/testing.js
import assert from 'node:assert/strict';
import { afterEach, beforeEach, test } from 'node:test';
import { connect } from 'holdfast-mqtt';
import { startBroker } from 'holdfast-mqtt/testing';

// The program under test, which you would import.
async function startThermostat(brokers) {
  const client = await connect({ brokers, clientId: 'thermostat', logger: false });
  const temperatures = await client.subscribe('room/temperature');
  const regulate = (message) => client.enqueue('room/heater', message.json() < 19 ? 'on' : 'off');
  temperatures.forEach(regulate, { onFailure: console.error }); // the next temperature makes up for a bad one
  return client;
}

let broker, thermostat, room, heater;

beforeEach(async () => {
  broker = await startBroker({ logger: false });
  thermostat = await startThermostat(broker.url);
  room = await connect({ brokers: broker.url, logger: false });
  heater = await room.subscribe('room/heater');
});

afterEach(async () => {
  await Promise.all([thermostat.close(), room.close()]);
  await broker.close();
});

test('a cold room turns the heater on', async () => {
  await room.publish('room/temperature', '17');
  assert.equal((await heater.receive()).text(), 'on');
});

test('a reading taken while the network is down is not missed', async () => {
  broker.dropConnections();
  await room.publish('room/temperature', '22');
  assert.equal((await heater.receive()).text(), 'off');
});

test('it goes on working after the broker has lost its sessions', async () => {
  broker.forgetSessions();
  await new Promise((resolve) => thermostat.once('sessionLost', resolve));
  await thermostat.publish('room/ping', ''); // goes out behind the restored subscription
  await room.publish('room/temperature', '17');
  assert.equal((await heater.receive()).text(), 'on');
});
