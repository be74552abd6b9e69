/** The faults of a resolver, a route or the system are played by stand-ins, so that nothing leaves loopback. */
import { promises as dns } from 'node:dns';
import net from 'node:net';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { jest } from '@jest/globals';
import { deadUrl, folder } from '../cli/command.js';
import { certificates } from '../support/certificates.js';
import { listen } from '../transport/links.js';
import type { Scene } from './scene.js';
import { answering, broker, overTls, overWebSocket } from './stage.js';

const errorWith = (code) => Object.assign(new Error(code), { code });
const ws = (path = '') => ({ url: `ws://127.0.0.1:PORT${path}` });
const plain = { url: 'mqtt://127.0.0.1:PORT' };

function resolving(lookUp, url) {
  jest.spyOn(dns, 'lookup').mockImplementation(async (host) => {
    const code = lookUp(host);
    if (code) throw errorWith(code);
    return [{ address: '127.0.0.1', family: 4 }];
  });
  return { url };
}

function systemFault(code, advice): Scene {
  const dial = () => new PassThrough().destroy(errorWith(code));
  return { name: code, advice: [advice], fault: { options: { dial } }, cure: { options: { dial: undefined } } };
}

/** The WebSocket upgrade words its own advice. */
function upgrade(name, says, far, cure): Scene {
  return { name, advice: [], says, fault: { far, ...ws() }, cure };
}

export const NETWORK_SCENES: Scene[] = [
  {
    name: 'a mistyped name',
    advice: ['checkName'],
    fault: () => resolving((host) => host !== 'broker.test' && 'ENOTFOUND', 'mqtt://borker.test:PORT'),
    cure: { url: 'mqtt://broker.test:PORT' },
  },
  {
    name: 'a resolver that is down',
    advice: ['checkDns'],
    fault: () => resolving(() => 'EAI_AGAIN', 'mqtt://broker.test:PORT'),
    cure: () => resolving(() => undefined, 'mqtt://broker.test:PORT'),
  },
  {
    name: 'a closed port',
    advice: ['startBroker'],
    fault: async () => ({ url: await deadUrl() }),
    cure: plain,
    command: 'doctor',
  },
  {
    name: 'a socket file that is not there',
    advice: ['checkSocketPath'],
    fault: () => ({ url: `unix://${join(folder(), 'a')}` }),
    cure: async (_port, error) => {
      await listen(net.createServer(broker()), /unix:\/\/(\S+): /.exec(error)[1]);
      return {};
    },
  },
  systemFault('EHOSTUNREACH', 'checkRoute'),
  systemFault('ETIMEDOUT', 'checkRoute'),
  systemFault('EACCES', 'checkPermission'),
  systemFault('EMFILE', 'raiseFileLimit'),

  upgrade(
    'a wrong path',
    /path \(often \/mqtt/,
    overWebSocket(({ url }) => (url === '/mqtt' ? undefined : 404)),
    ws('/mqtt'),
  ),
  upgrade(
    'a path of another protocol',
    /subprotocol.*often \/mqtt/,
    overWebSocket(undefined, { handleProtocols: (_, { url }) => url === '/mqtt' && 'mqtt' }),
    ws('/mqtt'),
  ),
  upgrade(
    'an upgrade that needs a token',
    /credentials in the headers/,
    overWebSocket(({ headers }) => (headers.token ? undefined : 401)),
    { options: { headers: { token: 'a' } } },
  ),
  upgrade(
    'a redirect',
    /give the final URL/,
    overWebSocket(({ url }) => (url === '/new' ? undefined : 301)),
    ws('/new'),
  ),
  upgrade(
    'a gateway with no back end',
    /broker behind it/,
    overWebSocket(() => 502),
    { far: overWebSocket() },
  ),
  upgrade('a WebSocket at a port that closes', /try mqtt:\/\//, answering(''), { far: broker(), ...plain }),
  upgrade('a WebSocket at a TLS port', /wss:\/\//, overTls({}, overWebSocket()), {
    url: 'wss://127.0.0.1:PORT',
    options: { tls: { ca: certificates().ca } },
  }),
];
