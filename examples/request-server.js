// Answers each request with the sum of its numbers. request-caller.js is the other half.
//
//   node examples/request-server.js mqtt://localhost
import { connect } from 'holdfast-mqtt';

const client = await connect(process.argv[2] ?? 'mqtt://localhost');
process.once('SIGINT', () => client.close());

// Anyone can publish anything, so a bad request gets an answer too, and does not end the loop.
function answer(request) {
  try {
    const numbers = request.json();
    if (!Array.isArray(numbers) || !numbers.every(Number.isFinite)) return { error: 'send an array of numbers' };
    return { sum: numbers.reduce((sum, number) => sum + number, 0) };
  } catch {
    return { error: 'send JSON' };
  }
}

const requests = await client.subscribe('examples/sum');
console.log('waiting for requests');
for await (const request of requests) {
  // Not awaited, so one reply does not hold up the next. The client logs a reply that fails.
  if (request.responseTopic) request.reply(JSON.stringify(answer(request)));
}
