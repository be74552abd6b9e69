import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { build } from 'esbuild';
import { ROOT } from '../package/tools.js';

const PATTERNS = join(ROOT, 'src/patterns');

/** What a program's bundler keeps of a built entry. */
async function bundled(entry, names) {
  const { outputFiles } = await build({
    stdin: { contents: `export ${names} from './${entry}';`, resolveDir: ROOT },
    bundle: true,
    write: false,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  });
  return outputFiles[0].text;
}

function sourcesOf(folder, isPattern) {
  return readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .filter((path) => path.endsWith('.ts') && path.startsWith(PATTERNS) === isPattern)
    .map((path) => readFileSync(path, 'utf8'))
    .join('\n');
}

test.each(['dist/page/index.js', 'dist/browser/index.js', 'dist/node/index.js'])(
  'a program that imports only connect from %s gets no text of a pattern',
  async (entry) => {
    const [everything, kept] = [await bundled(entry, '*'), await bundled(entry, '{ connect }')];
    const core = sourcesOf(join(ROOT, 'src'), false);
    // Runs of words, and the longer names of what a file declares.
    const texts = new Set(
      sourcesOf(PATTERNS, true).match(/[a-z]+( [a-z]+){2,}|(?<=^(export )?(class|const|let|function) )\w{8,}/gm),
    );
    const own = [...texts].filter((text) => everything.includes(text) && !core.includes(text));

    expect(own).toEqual(expect.arrayContaining(['RouteTree', 'no route matches the topic']));
    expect(own.filter((text) => kept.includes(text))).toEqual([]);
  },
);
