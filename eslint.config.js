import { builtinModules } from 'node:module';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import { createTypeScriptImportResolver } from 'eslint-import-resolver-typescript';
import { importX } from 'eslint-plugin-import-x';
import globals from 'globals';
import ts from 'typescript-eslint';

/** What each folder of `src` may import from the others. */
const allowed = {
  base: [],
  wire: ['base/text.js'],
  transport: ['base'],
  session: ['base', 'wire'],
  connection: ['base', 'wire', 'session', 'transport'],
  client: ['base', 'wire', 'session', 'connection'],
  patterns: ['core.js'],
  mqttjs: ['core.js'],
  store: ['base', 'wire', 'session'],
  otel: ['base', 'wire/topics.js', 'client/telemetry.js', 'client/message.js', 'client/options.js', 'client/checks/'],
  testing: ['wire', 'base/error.js', 'base/log-entry.js', 'base/text.js'],
  cli: [
    'index.js',
    'store/index.js',
    'testing/index.js',
    'patterns/requests/properties.js',
    'transport/pem.js',
    'base/text.js',
    'base/advice.js',
    'transport/advice.js',
  ],
};
/** The embedded broker may not import the client, but `testMessage()` makes the client's own messages. */
const testMessageMayImport = [
  ...allowed.testing,
  'base/logger.js',
  'client/message.js',
  'client/options.js',
  'client/checks/',
];
const mayUseNode = ['transport', 'store', 'testing', 'cli'];

function importRule(folder, targets, files = `src/${folder}/**`) {
  const others = [...Object.keys(allowed), 'index\\.js', 'core\\.js'].filter((name) => name !== folder).join('|');
  const exceptions = targets.length > 0 ? `(?!${targets.join('|')})` : '';
  const patterns = [
    {
      regex: `^(\\.\\./)+${exceptions}(${others})(/|$)`,
      message: `${folder} may import only: ${targets.join(', ') || 'its own files'}.`,
    },
  ];
  if (folder === 'connection') {
    patterns.push({ regex: '/session/.+/', message: 'A connection sees the session only through session/session.ts.' });
  }
  if (folder === 'patterns') {
    patterns.push(
      { regex: '^(?!\\.\\.?/|@standard-schema/spec$)', message: 'A pattern imports no package.' },
      { regex: '^@standard-schema/spec$', allowTypeImports: true, message: 'A pattern imports only its types.' },
    );
  }
  if (folder !== 'otel') {
    patterns.push({ regex: '^@opentelemetry/', message: 'It is an optional peer, which only otel may load.' });
  }
  if (!mayUseNode.includes(folder)) {
    patterns.push({ regex: `^(node:.*|${builtinModules.join('|')})$`, message: `${folder} also runs in browsers.` });
  }
  return { files: [files], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

/** `importRule` reads a path as it is spelt. This goes by the file that it leads to. */
function onPublicApi(folder, libraries) {
  const zone = {
    target: `src/${folder}`,
    from: '.',
    except: [`src/${folder}`, 'src/core.ts', ...libraries],
    message: `${folder} sees only the public API, in core.ts.`,
  };
  return {
    files: [`src/${folder}/**`],
    plugins: { 'import-x': importX },
    rules: {
      'import-x/no-restricted-paths': ['error', { basePath: import.meta.dirname, zones: [zone] }],
      'no-restricted-syntax': [
        'error',
        { selector: 'ImportExpression, TSImportType', message: 'Use an import statement, which the lint can follow.' },
      ],
    },
  };
}

export default defineConfig(
  { ignores: ['dist', 'coverage', 'api'] },
  js.configs.recommended,
  { languageOptions: { globals: { ...globals.node, ...globals.browser } } },
  { files: ['**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { 'import-x': importX },
    settings: {
      ...importX.flatConfigs.typescript.settings,
      'import-x/resolver-next': [createTypeScriptImportResolver()],
    },
    rules: {
      'import-x/no-cycle': ['error', { includeTypes: true, ignoreExternal: true }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-unnecessary-condition': ['error', { allowConstantLoopConditions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true, allowBoolean: true }],
    },
  },
  Object.entries(allowed).map(([folder, targets]) => importRule(folder, targets)),
  importRule('testing', testMessageMayImport, 'src/testing/test-message.ts'),
  {
    // Node's emitter, and for browsers the packages that have the names of Node's modules.
    files: ['src/mqttjs/host.ts', 'src/mqttjs/host.browser.ts'],
    rules: { 'no-restricted-imports': 'off' },
  },
  onPublicApi('patterns', ['node_modules/@standard-schema/spec']),
  onPublicApi('mqttjs', ['node_modules']),
);
