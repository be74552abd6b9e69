/**
 * Gathers the declarations that an entry's exports refer to into one file. The internal ones that stand beside them in
 * the source stay out, and with them every need for Node's types.
 */
import { posix } from 'node:path';
import { ts } from './typescript.js';

/** Lets the types compile whatever `lib` a project has. The empty interfaces merge with the real ones. */
const PREAMBLE = `/// <reference lib="es2020" />
/// <reference lib="esnext.disposable" />
declare global {
    interface AbortSignal {}
    interface URL {}
}`;

/** Like MQTT.js's, these types need Node's. Those of the client underneath are the main entry's own. */
const MQTTJS_PREAMBLE = `/// <reference types="node" />
import type * as holdfast from '../index.cjs';`;

/** Public types are written out, so each file can be emitted alone, in a fraction of the time that `tsc` takes. */
const OPTIONS = {
  target: ts.ScriptTarget.ES2022,
  lib: [
    'lib.es5.d.ts',
    'lib.es2015.symbol.wellknown.d.ts',
    'lib.es2018.asynciterable.d.ts',
    'lib.esnext.disposable.d.ts',
  ],
  types: [],
  declaration: true,
  emitDeclarationOnly: true,
  stripInternal: true,
  noCheck: true,
  noResolve: true,
};
const host = ts.createCompilerHost(OPTIONS);
const parse = host.getSourceFile;
const parsed = new Map();
host.getSourceFile = (path, ...how) => parsed.get(path) ?? parsed.set(path, parse(path, ...how)).get(path);

const modules = new Map();

/** The texts by path. `import` and `require` share one set of types, so a client of either passes for the other. */
export function declarationsOf(entries) {
  return entries.flatMap((entry) => {
    const [forRequire, forImport] = entry === 'mqttjs/index' ? asMqttJs(entry) : asUsual(entry, PREAMBLE);
    return [
      [`dist/node/${entry}.d.cts`, forRequire],
      [`dist/node/${entry}.d.ts`, forImport],
    ];
  });
}

function asUsual(entry, preamble) {
  return [flatten(`src/${entry}.ts`, preamble), `export * from './${posix.basename(entry)}.cjs';\n`];
}

/** The default export is the whole module, so `mqtt.MqttClient` is a type too. */
function asMqttJs(entry) {
  const [forRequire, forImport] = asUsual(entry, MQTTJS_PREAMBLE);
  const exports = forRequire.slice(forRequire.lastIndexOf('export {'));
  return [
    `${forRequire}declare namespace mqtt {\n${exports}}\nexport default mqtt;\n`,
    `${forImport}import * as mqtt from './index.cjs';\nexport default mqtt;\n`,
  ];
}

function flatten(entry, preamble) {
  const homes = new Map();
  const imports = [];
  const declarations = [];

  function include(path, name) {
    const { imported, declared } = moduleAt(path);
    const { item, from: source } = imported.get(name) ?? {};
    if (source?.endsWith('.ts')) return include(source, nameOf(item));
    if (!source && !declared.has(name)) return; // A global, or a type parameter.
    const home = source ?? path;
    if (homes.get(name) === home) return;
    if (homes.has(name)) throw new Error(`${entry} needs two types named ${name}: in ${homes.get(name)} and ${home}`);
    homes.set(name, home);
    if (source) imports.push(`import { ${name} } from '${source}';`);
    for (const statement of declared.get(name) ?? []) {
      declarations.push(textOf(statement));
      for (const used of namesUsedBy(statement)) include(path, used);
    }
  }

  const exported = exportsOf(entry);
  for (const { path, name } of exported) include(path, name);
  const names = exported.map(({ name, isTypeOnly }) => `    ${isTypeOnly ? 'type ' : ''}${name},\n`);
  return `${[preamble, ...imports, ...declarations].join('\n')}\nexport {\n${names.join('')}};\n`;
}

/** With its own TSDoc, and without `export`. */
function textOf(statement) {
  const comment = statement.jsDoc?.at(-1)?.getText();
  const code = statement.getText().replace(/^export /, '');
  return comment ? `${comment}\n${code}` : code;
}

function namesUsedBy(node, names = []) {
  if (ts.isImportTypeNode(node) || node.kind === ts.SyntaxKind.AnyKeyword) {
    throw new Error(`${node.getSourceFile().fileName}: write out the public type of ${node.parent.getText()}`);
  }
  const reference = node.typeName ?? node.exprName ?? node.expression;
  if (reference) names.push(reference.getText().split('.')[0]);
  ts.forEachChild(node, (child) => void namesUsedBy(child, names));
  return names;
}

function exportsOf(path) {
  return moduleAt(path).statements.flatMap((statement) => {
    if (!ts.isExportDeclaration(statement)) {
      const isExported = statement.modifiers?.some(({ kind }) => kind === ts.SyntaxKind.ExportKeyword);
      return isExported ? namesDeclaredBy(statement).map((name) => ({ path, name, isTypeOnly: false })) : [];
    }
    const from = statement.moduleSpecifier ? sourceOf(statement, path) : path;
    const listed = statement.exportClause?.elements;
    // What comes from a package is known only to the file that passes it on.
    const home = from.endsWith('.ts') ? from : path;
    const all = listed?.map((item) => ({ path: home, name: nameOf(item), isTypeOnly: item.isTypeOnly }));
    return (all ?? exportsOf(from)).map((item) => ({ ...item, isTypeOnly: item.isTypeOnly || statement.isTypeOnly }));
  });
}

function moduleAt(path) {
  if (modules.has(path)) return modules.get(path);
  let text;
  const { diagnostics } = ts.createProgram([path], OPTIONS, host).emit(undefined, (_, emitted) => (text = emitted));
  if (text === undefined) throw new Error(`${path}: ${ts.flattenDiagnosticMessageText(diagnostics[0]?.messageText)}`);
  const { statements } = ts.createSourceFile(path, text, ts.ScriptTarget.Latest, true);
  const imported = new Map();
  const declared = new Map();
  for (const statement of statements) {
    const bindings = statement.importClause?.namedBindings ?? (statement.moduleSpecifier && statement.exportClause);
    for (const item of bindings?.elements ?? [])
      imported.set(item.name.text, { item, from: sourceOf(statement, path) });
    for (const name of namesDeclaredBy(statement)) declared.set(name, [...(declared.get(name) ?? []), statement]);
  }
  return modules.set(path, { statements, imported, declared }).get(path);
}

function namesDeclaredBy(statement) {
  return (statement.declarationList?.declarations ?? [statement]).flatMap(({ name }) => name?.text ?? []);
}

function nameOf(item) {
  if (item.propertyName) throw new Error(`${item.getSourceFile().fileName} renames a public type: ${item.getText()}`);
  return item.name.text;
}

/** The path of a source file, or the name of a package. */
function sourceOf({ moduleSpecifier: { text } }, importer) {
  return text.startsWith('.') ? posix.join(posix.dirname(importer), text).replace(/\.js$/, '.ts') : text;
}
