/**
 * Takes weight off the browser's client in the two ways that a program's own minifier will not: it inlines across the
 * whole bundle, and it shortens the names of properties that nothing outside the bundle can see.
 */
import { readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { minify } from '@swc/core';
import { transform } from 'esbuild';
import { ts } from './typescript.js';

const LOG_METHODS = ['trace', 'debug', 'info', 'warn', 'error'];

/** `contracts` are the declarations of all that `code` shares with programs and with the store's bundle. */
export async function shrink(code, contracts) {
  const compressing = minify(code, { module: true, ecma: 2022, compress: { passes: 3 }, mangle: false });
  const mangleProps = new RegExp(`^(${internalNames(code, contracts).join('|')})$`);
  return (await transform((await compressing).code, { mangleProps })).code;
}

function internalNames(code, contracts) {
  const defined = new Set();
  const visible = new Set(platformNames());
  for (const text of contracts) visit(text, (node) => ts.isParameter(node) || visible.add(node.name?.text));
  visit(code, (node) => {
    if (ts.isStringLiteralLike(node)) visible.add(node.text);
    else if (isKey(node)) (ts.findAncestor(node, showsKeys) ? visible : defined).add(node.name.text);
    else if (ts.isClassElement(node) || node.expression?.kind === ts.SyntaxKind.ThisKeyword)
      defined.add(node.name?.text);
  });
  return [...defined].filter((name) => /^[a-z]\w*$/.test(name ?? '') && !visible.has(name));
}

function isKey(node) {
  return node.name && ts.isObjectLiteralExpression(node.parent);
}

/** The fields of a log entry are shown, and a constant table may be asked for a name that a program gave. */
function showsKeys(node) {
  if (ts.isCallExpression(node)) return LOG_METHODS.includes(node.expression.name?.text);
  if (ts.isFunctionDeclaration(node)) return node.name.text.startsWith('describe');
  return ts.isVariableDeclaration(node) && /^[A-Z_]+\d*$/.test(node.name.text ?? '');
}

/** Every member of the language's own objects, and of those that a page and a worker both have. */
function platformNames() {
  const folder = dirname(ts.getDefaultLibFilePath({}));
  return readdirSync(folder)
    .filter((file) => /^lib\.(es|webworker)/.test(file))
    .flatMap((file) => readFileSync(join(folder, file), 'utf8').match(/^ +(readonly )?\w+(?=\??[:(<])/gm) ?? [])
    .map((member) => member.split(' ').at(-1));
}

function visit(text, action) {
  const walk = (node) => {
    action(node);
    ts.forEachChild(node, walk);
  };
  walk(ts.createSourceFile('text.ts', text, ts.ScriptTarget.Latest, true));
}
