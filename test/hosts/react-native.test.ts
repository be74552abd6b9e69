/** The package as Metro resolves it, in a realm that has only what React Native has. */
import { rmSync } from 'node:fs';
import { createContext, runInContext } from 'node:vm';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { WebSocket as NodeWebSocket } from 'ws';
import { startBroker } from '../../src/testing/index.js';
import { projectFrom, run, tool, writeFiles } from '../package/tools.js';

const AS_METRO = ['--bundle', '--platform=neutral', '--format=iife', '--conditions=react-native'];

/** What its engine, Hermes, lacks or does differently. */
const AS_HERMES = `
  const { asyncIterator, asyncDispose, dispose, ...symbols } = Object.getOwnPropertyDescriptors(Symbol);
  const RealSymbol = Symbol;
  Symbol = Object.defineProperties(function (name) { return RealSymbol(name); }, { ...symbols, prototype: {} });
  Uint8Array.prototype.subarray = ((subarray) => function (start, end) {
    return subarray.call(new Uint8Array(this.buffer, this.byteOffset, this.length), start, end);
  })(Uint8Array.prototype.subarray);
  for (const name of ['WebAssembly', 'SharedArrayBuffer', 'FinalizationRegistry']) delete globalThis[name];
`;

/** Its signals have no reason, no throwIfAborted() and no static methods. */
class BareAbortController {
  signal = Object.assign(new EventTarget(), { aborted: false });
  abort() {
    this.signal.aborted = true;
    this.signal.dispatchEvent(new Event('abort'));
  }
}

class BareWebSocket extends NodeWebSocket {
  get bufferedAmount() {
    return undefined;
  }
}

class UrlThatThrows {
  get hostname() {
    throw new Error('URL.hostname is not implemented');
  }
}

class UrlWithNoParts {
  hostname = '';
  pathname = '/';
}

let project, broker;
beforeAll(async () => {
  project = projectFrom('test/hosts/user');
  broker = await startBroker({ logger: false });
});
afterAll(async () => {
  await broker.close();
  rmSync(project, { recursive: true });
});

test.each([
  ['import', "import * as all from 'holdfast-mqtt'; console.log(all);", 'index.js'],
  ['require', "console.log(require('holdfast-mqtt'));", 'index.cjs'],
])("Metro's conditions lead %s to the native build", async (_, source, file) => {
  writeFiles(project, { 'entry.js': source });
  const bundle = await run(project, tool('esbuild'), 'entry.js', ...AS_METRO);
  expect([...new Set(bundle.match(/(?<=\/\/ node_modules\/holdfast-mqtt\/).*/g))]).toEqual([`dist/browser/${file}`]);
});

test.each([
  ['an older release, with no TextEncoder and a URL that throws', { URL: UrlThatThrows }],
  ['a newer release, with a TextEncoder and a URL that knows only http', { URL: UrlWithNoParts, TextEncoder }],
  ["a test runner, with the text classes and Buffer of Node's realm", { TextEncoder, TextDecoder, Buffer }],
])('the main job runs with the globals of %s', async (_, globals) => {
  const bundle = await run(project, tool('esbuild'), 'native.mjs', ...AS_METRO, '--target=es2017');
  const opened = [];
  const received = await new Promise((report) => {
    const realm = createContext({
      ...{ setTimeout, clearTimeout, queueMicrotask, performance: { now: () => performance.now() } },
      AbortController: BareAbortController,
      WebSocket: function (url, protocol) {
        opened.push(url);
        return new BareWebSocket(url, protocol);
      },
      ...globals,
      broker: { url: `${broker.wsUrl}/mqtt?token=a b`, dropConnections: () => broker.dropConnections() },
      report,
    });
    runInContext(`{${AS_HERMES}}`, realm);
    runInContext(bundle, realm);
  });
  expect([...received]).toEqual([
    ...[0, 1, 2].map((qos) => `echo/é ${qos} grüße 🌍`),
    'echo/later 2 resumed',
    'aborted',
  ]);
  expect(opened).toEqual(Array(2).fill(`${broker.wsUrl}/mqtt?token=a%20b`));
});
