import { existsSync } from 'node:fs';
import { build } from 'esbuild';

await build({
  entryPoints: ['src/index.ts', 'src/store/index.ts', 'src/testing/index.ts'].filter((file) => existsSync(file)),
  outbase: 'src',
  outdir: 'dist/node',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  packages: 'external',
});
