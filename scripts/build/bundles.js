/**
 * Each entry becomes one file with no chunks. Node loads that fastest, and any bundler can put it into a worker.
 * What entries share is copied into each, so they must share state through `Symbol.for` alone.
 */
import { existsSync } from 'node:fs';
import { posix, relative, resolve } from 'node:path';
import { build } from 'esbuild';

export const LIBRARIES = ['index', 'store/index', 'testing/index', 'otel/index', 'mqttjs/index'];

const shim = (name) => `./scripts/build/shims/${name}`;

/** It holds the program's providers, so it must be the program's own copy. */
const OPEN_TELEMETRY = '@opentelemetry/api';

const PACKET_PARTS = 'node/mqtt-packet-parts.cjs';

const NODE = {
  platform: 'node',
  target: 'node20.19',
  external: [
    OPEN_TELEMETRY,
    'browser-level',
    'classic-level',
    'commander',
    'crc-32',
    'eventemitter3',
    'mqtt-packet',
    'socks',
    'ws',
  ],
};

const BROWSER = {
  platform: 'browser',
  target: 'es2022',
  // React Native's Babel preset refuses them.
  supported: { 'class-static-blocks': false },
  inject: ['src/browser/symbols.ts', 'src/browser/buffer.ts'],
  plugins: [browserVariants()],
};

export const BROWSER_CLIENT = {
  ...BROWSER,
  // Spares naming each constructor parameter that is a field once more.
  tsconfigRaw: { compilerOptions: { useDefineForClassFields: false } },
};

// abstract-level does without `buffer`, and needs no more of `events` than eventemitter3 has.
const BROWSER_STORE = { ...BROWSER, alias: { buffer: shim('nothing.cjs'), events: 'eventemitter3' } };

/** The embedded broker also runs beside the browser's client, under Jest's jsdom. */
const EXTRAS = { 'testing/index': { inject: [shim('node-text.js')], plugins: [wsServerAnywhere()] } };

/** These hold no copy of the client: they load the main entry that is built beside them. */
const ON_MAIN_ENTRY = ['mqttjs/index'];

// Jest's CommonJS mode has neither import() nor require(esm).
const NODE_COMMONJS = {
  ...NODE,
  format: 'cjs',
  supported: { 'dynamic-import': false },
  inject: [shim('node-text.js')],
  define: { 'import.meta.url': '__filename' },
};
const NODE_MODULE = { ...NODE, format: 'esm' };

const BROWSER_ENTRIES = [
  { ...BROWSER_CLIENT, entry: 'index', from: 'index' },
  { ...BROWSER_STORE, entry: 'store/index', from: 'store/index.browser' },
  { ...BROWSER_CLIENT, entry: 'otel/index', from: 'otel/index', external: [OPEN_TELEMETRY] },
  { ...BROWSER_CLIENT, entry: 'mqttjs/index', from: 'mqttjs/index', inject: [] },
];

const BUNDLES = [
  ...LIBRARIES.flatMap((entry) => [
    { ...NODE_MODULE, ...EXTRAS[entry], from: entry, to: `node/${entry}.js` },
    { ...NODE_COMMONJS, ...EXTRAS[entry], from: entry, to: `node/${entry}.cjs` },
  ]),
  { ...NODE, from: 'wire/mqtt-packet-parts', to: PACKET_PARTS, format: 'cjs' },
  { ...NODE, from: 'cli/main', to: 'node/cli/main.js', format: 'esm', plugins: [librariesAsBuilt()] },
  ...BROWSER_ENTRIES.flatMap(({ entry, ...options }) => [
    { ...options, to: `page/${entry}.js`, format: 'esm' },
    { ...options, to: `browser/${entry}.js`, format: 'esm', bringsText: true },
    { ...options, to: `browser/${entry}.cjs`, format: 'cjs', bringsText: true },
  ]),
];

/** Resolves with each bundle's path, its text, and the paths of all that went into it. */
export function bundleAll() {
  return Promise.all(BUNDLES.map(bundle));
}

async function bundle({ from, to, bringsText, ...options }) {
  const path = `dist/${to}`;
  const inputs = [];
  const isOnMainEntry = ON_MAIN_ENTRY.includes(from);
  if (isOnMainEntry) options.plugins = [mainEntryAsBuilt(options.format), ...(options.plugins ?? [])];
  const pass = async (settings) => {
    const shared = { outfile: path, bundle: true, write: false, metafile: true, legalComments: 'none' };
    const { outputFiles, metafile } = await build({ ...shared, ...options, ...settings });
    inputs.push(...Object.keys(metafile.outputs[path].inputs));
    return outputFiles[0].text;
  };
  const entryPoints = [`src/${from}.ts`];
  if (options.platform === 'node') {
    const plugins = [...(options.plugins ?? []), ...(options.format === 'esm' ? [packetPartsAsBuilt(to)] : [])];
    const text = await pass({ entryPoints, plugins });
    return { path, text: from === 'index' ? withConstants(text) : text, inputs };
  }
  if (isOnMainEntry) return { path, text: await pass({ entryPoints }), inputs };
  // Injected into each source file, the browser's globals would cost a call in each. So they go into the whole, once.
  const bare = await pass({ entryPoints, inject: [], format: 'esm' });
  const forPages = await pass({ stdin: { contents: bare }, format: 'esm' });
  return { path, text: bringsText ? await pass(withTextClasses(forPages)) : forPages, inputs };
}

/** The settings that bind a bundle's `TextEncoder` and `TextDecoder` to a library. React Native and jsdom lack them. */
function withTextClasses(code) {
  const contents = `import { TextDecoder, TextEncoder } from '@exodus/bytes/encoding-lite.js';\n${code}`;
  return {
    stdin: { contents, resolveDir: '.' },
    inject: [],
    // The library's variants for browsers rely on the host's classes.
    platform: 'neutral',
    // The library refuses the bytes of a TextEncoder from another realm, and projects give Jest's jsdom such a one.
    define: { 'globalThis.TextEncoder': 'undefined' },
  };
}

/**
 * esbuild declares classes and constants with `var`, and has no option against it. V8 then has to look each one up again
 * at every use, which bench/instructions.js shows in the cost of a message.
 */
function withConstants(code) {
  return code.replace(/^var ([A-Z]\w*) = /gm, 'const $1 = ');
}

/** The command line imports the built entries, and holds no copy of them. */
function librariesAsBuilt() {
  return {
    name: 'libraries-as-built',
    setup(plugin) {
      plugin.onResolve({ filter: /^\..*\/index\.js$/ }, ({ path, resolveDir }) => {
        const target = relative('src', resolve(resolveDir, path)).replaceAll('\\', '/');
        return LIBRARIES.some((entry) => target === `${entry}.js`) ? { path: `../${target}`, external: true } : null;
      });
    },
  };
}

function mainEntryAsBuilt(format) {
  return {
    name: 'main-entry-as-built',
    setup(plugin) {
      const path = format === 'cjs' ? '../index.cjs' : '../index.js';
      plugin.onResolve({ filter: /^\.\.\/core\.js$/ }, () => ({ path, external: true }));
    },
  };
}

/** See src/wire/mqtt-packet-parts.ts. `importer` is the path of the bundle. */
function packetPartsAsBuilt(importer) {
  return {
    name: 'packet-parts-as-built',
    setup(plugin) {
      const path = `./${posix.relative(posix.dirname(importer), PACKET_PARTS)}`;
      plugin.onResolve({ filter: /\/mqtt-packet-parts\.js$/ }, () => ({ path, external: true }));
    },
  };
}

function wsServerAnywhere() {
  return {
    name: 'ws-server-anywhere',
    setup(plugin) {
      const path = resolve(shim('ws-server.js'));
      plugin.onResolve({ filter: /^ws$/ }, ({ importer }) => (importer === path ? null : { path }));
    },
  };
}

/** Takes `name.browser.ts` for `name.ts`, wherever there is one. */
function browserVariants() {
  return {
    name: 'browser-variants',
    setup(plugin) {
      plugin.onResolve({ filter: /^\..*\.js$/ }, ({ path, resolveDir }) => {
        const variant = resolve(resolveDir, path.replace(/\.js$/, '.browser.ts'));
        return existsSync(variant) ? { path: variant } : null;
      });
    },
  };
}
