// A service that adds up numbers, and says who it is. request-caller.js is the other half.
//
//   node examples/request-server.js mqtt://localhost
import { connect, respond, router, topic } from 'holdfast-mqtt';
import { z } from 'zod';

const client = await connect(process.argv[2] ?? 'mqtt://localhost');
const stop = new AbortController();
process.once('SIGINT', () => stop.abort());

function sum({ value: numbers }) {
  if (numbers.length === 0) throw new Error('send at least one number');
  return JSON.stringify({ sum: numbers.reduce((total, number) => total + number) });
}

const app = router()
  .on(topic('examples/sum', z.array(z.number())), sum)
  .on(topic('examples/who'), () => `process ${process.pid}`);

const requests = await client.subscribe(app.filters());
console.log('waiting for requests');
// Anyone can publish anything. With respond() around the router, a bad request gets an error, and does not end the loop.
await requests.forEach(respond(app.handle), { concurrency: 16, signal: stop.signal });
await client.close();
