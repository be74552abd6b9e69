import { execFileSync, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Starts the sink, and Mosquitto if it is installed. `urls` has one for each listener. */
export async function startServers() {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-bench-'));
  const { cert, key } = makeCertificate(folder);
  const sink = fork(new URL('sink.js', import.meta.url));
  sink.send({ cert, key });
  const [urls] = await once(sink, 'message');
  const mosquitto = await startMosquitto(folder);
  return {
    urls: { ...urls, mosquitto: mosquitto?.url },
    ca: cert,
    stop() {
      sink.kill();
      mosquitto?.child.kill();
      rmSync(folder, { recursive: true });
    },
  };
}

function makeCertificate(folder) {
  const request = 'req -x509 -newkey rsa:2048 -nodes -days 1 -keyout key.pem -out cert.pem -subj /CN=127.0.0.1';
  const options = { cwd: folder, stdio: 'ignore' };
  execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], options);
  return { cert: readFileSync(join(folder, 'cert.pem'), 'utf8'), key: readFileSync(join(folder, 'key.pem'), 'utf8') };
}

async function startMosquitto(folder) {
  const probe = net.createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');

  const config = join(folder, 'mosquitto.conf');
  writeFileSync(config, `listener ${port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n`);
  const child = spawn('mosquitto', ['-c', config], { env: { PATH: `${process.env.PATH}:/usr/sbin` } });
  const isRunning = await new Promise((resolve) => {
    child.stderr.on('data', (text) => text.includes('running') && resolve(true));
    child.on('error', () => resolve(false)).on('exit', () => resolve(false));
  });
  if (!isRunning) console.error('Mosquitto did not start, so its rows are left out.');
  return isRunning ? { child, url: `mqtt://127.0.0.1:${port}` } : undefined;
}
