import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** The client backs each fake immediate with a real one, which would wake a killed process after its story is over. */
const withoutRealImmediates = {
  name: 'without real immediates',
  setup(bundler) {
    const contents = 'export const setImmediate = () => ({}); export const clearImmediate = () => {};';
    bundler.onResolve({ filter: /^node:timers$/ }, ({ path }) => ({ path, namespace: 'idle' }));
    bundler.onLoad({ filter: /./, namespace: 'idle' }, () => ({ contents }));
  },
};

/**
 * Bundles the simulation with the client's source, and imports it. With a `sabotage`, the bundle gets a broken copy of
 * one file. Dependencies are bundled too, since a real `import()` would take real time.
 */
export async function loadSimulation(sabotage) {
  const folder = await mkdtemp(join(tmpdir(), 'holdfast-simulation-'));
  const outfile = join(folder, 'simulation.cjs');
  try {
    await build({
      entryPoints: [join(root, 'test/simulation/explore.ts')],
      outfile,
      bundle: true,
      platform: 'node',
      target: 'node20',
      external: ['ws'],
      logLevel: 'silent',
      plugins: [withoutRealImmediates, editing(sabotage ? [SMALL_MEMORY, sabotage] : [SMALL_MEMORY])],
    });
    return (await import(pathToFileURL(outfile).href)).default;
  } finally {
    await rm(folder, { recursive: true });
  }
}

/** No story queues 4,000 messages, so its setup may say how few stay in memory. */
export const SMALL_MEMORY = {
  name: 'a small memory',
  file: 'src/store/queue/stored-queue.ts',
  from: 'maxMessages: 4_000',
  to: 'get maxMessages() { return globalThis.residentMessages ?? 4_000; }',
};

function editing(edits) {
  const setup = (bundler) =>
    bundler.onLoad({ filter: /\.ts$/ }, async ({ path }) => {
      const own = edits.filter(({ file }) => path === join(root, file));
      if (own.length === 0) return undefined;
      let contents = await readFile(path, 'utf8');
      for (const { name, file, from, to } of own) {
        if (!contents.includes(from)) throw new Error(`"${name}" no longer fits ${file}: update it in test/simulation`);
        contents = contents.replace(from, to);
      }
      return { contents, loader: 'ts' };
    });
  return { name: 'edits', setup };
}
