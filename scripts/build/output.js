/** Writes `dist/` in place, so that a program which starts during a build finds every file whole. */
import { existsSync, mkdirSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';

/** The `files` of package.json leave these out. */
const UNFINISHED = '.tmp';

/** `files` holds pairs of a path and a text. */
export function replaceFiles(files) {
  for (const [path, text] of files) {
    if (existsSync(path) && readFileSync(path, 'utf8') === text) continue;
    const draft = `${path}.${process.pid}${UNFINISHED}`;
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(draft, text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
    renameSync(draft, path);
  }
}

/** An unfinished file may belong to a build that runs beside this one, so it stays. */
export function removeAllBut(folder, paths) {
  const wanted = paths.map(normalize);
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (wanted.includes(path) || path.endsWith(UNFINISHED)) continue;
    const holdsWanted = entry.isDirectory() && wanted.some((file) => file.startsWith(join(path, '/')));
    if (holdsWanted) removeAllBut(path, wanted);
    else rmSync(path, { recursive: true, force: true });
  }
}
