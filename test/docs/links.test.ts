import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from '@jest/globals';
import { ROOT } from '../package/tools.js';
import { anchorsOf, linksOf, PAGES, read } from './pages.js';

function brokenLinks(page, markdown) {
  return linksOf(markdown).filter((link) => {
    if (/^[a-z]+:/.test(link)) return false;
    const [path, anchor] = link.split('#').map(decodeURIComponent);
    const target = path === '' ? page : join(dirname(page), path);
    if (!existsSync(join(ROOT, target))) return true;
    return anchor !== undefined && target.endsWith('.md') && !anchorsOf(read(target)).includes(anchor);
  });
}

test.each(PAGES)('every relative link of %s leads to a file and a heading that exist', (page) => {
  expect(brokenLinks(page, read(page))).toEqual([]);
});

test('a link to a missing file or heading is noticed', () => {
  const markdown = '[a](missing.md) ![b](../../LICENSE) [c](#missing) [d](browsers.md#react) `[e](code)`';
  expect(brokenLinks('docs/guide/browsers.md', markdown)).toEqual(['missing.md', '#missing']);
});

test('the README links to every page of docs/', () => {
  const linked = linksOf(read('README.md')).map((link) => join(link.split('#')[0]));
  expect(PAGES.filter((page) => page.startsWith('docs') && !linked.includes(page))).toEqual([]);
});

test("each page of the guide ends with a link to the next in the README's map", () => {
  const [map] = /^\| The guide.*/m.exec(read('README.md'));
  const guide = linksOf(map);
  expect([...guide].sort()).toEqual(PAGES.filter((page) => dirname(page) === 'docs/guide').sort());
  const lastLinks = guide.slice(0, -1).map((page) => join('docs/guide', linksOf(read(page)).at(-1)));
  expect(lastLinks).toEqual(guide.slice(1));
});

test('every example is listed, and named by a test', () => {
  const tests = ['test/examples', 'test/browser']
    .flatMap((folder) => readdirSync(join(ROOT, folder)).map((name) => join(folder, name)))
    .filter((path) => path.endsWith('.test.ts'))
    .map(read)
    .join('\n');
  const listed = linksOf(read('examples/README.md')).map((link) => link.replace(/\/$/, ''));
  const examples = readdirSync(join(ROOT, 'examples')).filter((name) => !/^(README\.md|\..*)$/.test(name));
  expect(examples.filter((name) => !listed.includes(name))).toEqual([]);
  expect(examples.filter((name) => !new RegExp(`['/]${name.replace(/\.js$/, '(\\.js)?')}'`).test(tests))).toEqual([]);
});
