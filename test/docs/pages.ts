import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../package/tools.js';

export interface Fence {
  language: string;
  /** The line of the page on which the code starts, from 1. */
  line: number;
  code: string;
}

const FENCE = /^( *)(`{3,})([^\n`]*)\n([^]*?)^ *\2 *$/gm;

/** The manual's pages, by their paths from the root. */
export const PAGES = ['.', 'docs', 'examples', 'bench']
  .filter((folder) => existsSync(join(ROOT, folder)))
  .flatMap((folder) =>
    readdirSync(join(ROOT, folder), { encoding: 'utf8', recursive: folder === 'docs' }).map((name) =>
      join(folder, name),
    ),
  )
  .filter((path) => path.endsWith('.md'));

export function read(page: string): string {
  return readFileSync(join(ROOT, page), 'utf8').replaceAll('\r\n', '\n');
}

export function fencesOf(markdown: string): Fence[] {
  return [...markdown.matchAll(FENCE)].map((match) => ({
    language: match[3].trim().split(' ')[0],
    line: markdown.slice(0, match.index).split('\n').length + 1,
    code: match[4],
  }));
}

/** The targets of links and images, inline or defined apart. */
export function linksOf(markdown: string): string[] {
  const prose = markdown.replace(FENCE, '').replace(/`[^`\n]*`/g, 'code');
  const links = prose.matchAll(/\]\(<?([^\s)>]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)"/gm);
  return [...links].map(([, inline, defined, html]) => inline ?? defined ?? html);
}

/** The anchors that GitHub gives to the headings. */
export function anchorsOf(markdown: string): string[] {
  const slugs = [...markdown.replace(FENCE, '').matchAll(/^#+ +(.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}
