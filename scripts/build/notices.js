import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

const NOTICES = 'dist/THIRD-PARTY-NOTICES.txt';
const POINTER = `/*! holdfast-mqtt, MIT licence. Bundled code: see its ${NOTICES} */\n`;

/** The paths and texts of the bundles, and of a file with the licence of every package that went into one. */
export function withNotices(bundles) {
  return [
    ...bundles.map(({ path, text, inputs }) => [path, packagesAmong(inputs).length > 0 ? text + POINTER : text]),
    [NOTICES, licencesOf(packagesAmong(bundles.flatMap(({ inputs }) => inputs)))],
  ];
}

function packagesAmong(paths) {
  return [...new Set(paths.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []))];
}

function licencesOf(folders) {
  const notices = folders.sort().map((folder) => {
    const { name, version } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const licence = readdirSync(folder).find((file) => /^licen[cs]e/i.test(file));
    if (!licence) throw new Error(`${name} is bundled, but has no licence file to pass on`);
    return `===== ${name} ${version} =====\n\n${readFileSync(join(folder, licence), 'utf8').trim()}\n`;
  });
  return ['The files in this folder contain code from the following packages.\n', ...notices].join('\n');
}
