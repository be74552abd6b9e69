// Finds every request-server.js that runs, and then sends three requests at once. Each gets its own reply.
//
//   node examples/request-caller.js mqtt://localhost
import { connect, requestMany } from 'holdfast-mqtt';

const client = await connect(process.argv[2] ?? 'mqtt://localhost');

async function sum(question) {
  try {
    const reply = await client.request('examples/sum', question, { timeoutMs: 5000 });
    return `${question} gives ${reply.text()}`;
  } catch (error) {
    if (error.code !== 'remote-error') throw error;
    return `${question} fails: ${error.message}`;
  }
}

try {
  for await (const reply of requestMany(client, 'examples/who', '', { timeoutMs: 1000 })) {
    console.log(`found ${JSON.stringify(reply.text())}`);
  }
  for (const line of await Promise.all(['[1, 2, 3]', '[40, 2]', '[]'].map(sum))) console.log(line);
} catch (error) {
  if (error.code !== 'timeout') throw error;
  console.error('No reply. Is request-server.js running?');
  process.exitCode = 1;
} finally {
  await client.close();
}
