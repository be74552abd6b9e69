// Sends three requests at once to request-server.js. Each gets its own reply.
//
//   node examples/request-caller.js mqtt://localhost
import { connect } from 'holdfast-mqtt';

const client = await connect(process.argv[2] ?? 'mqtt://localhost');

async function ask(question) {
  const reply = await client.request('examples/sum', question, { timeoutMs: 5000 });
  console.log(`${question} gives ${reply.text()}`);
}

try {
  await Promise.all([ask('[1, 2, 3]'), ask('[40, 2]'), ask('["many"]')]);
} catch (error) {
  if (error.code !== 'timeout') throw error;
  console.error('No reply. Is request-server.js running?');
  process.exitCode = 1;
} finally {
  await client.close();
}
