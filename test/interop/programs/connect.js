// A program that has turned no logging on, and handles no event. Its argument is the client's options, as JSON.
import { MqttClient } from 'holdfast-mqtt';

const client = new MqttClient(JSON.parse(process.argv[2]));
await client.publish('greetings', 'hello');
await client.close();
