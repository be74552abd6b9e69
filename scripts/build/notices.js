import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

/** The licence of every package that one of the bundled files `inputs` came from. */
export function noticesFor(inputs) {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const notices = [...folders].sort().map((folder) => {
    const { name, version } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const licence = readdirSync(folder).find((file) => /^licen[cs]e/i.test(file));
    if (!licence) throw new Error(`${name} is bundled, but has no licence file to pass on`);
    return `===== ${name} ${version} =====\n\n${readFileSync(join(folder, licence), 'utf8').trim()}\n`;
  });
  return ['The files in this folder contain code from the following packages.\n', ...notices].join('\n');
}
