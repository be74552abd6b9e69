import { cpSync, existsSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { linksOf, PAGES, read } from '../docs/pages.js';
import { describeIfFound, onPath, ROOT, run, scratchFolder, SLOW_MS, tool, writeFiles } from './tools.js';

jest.setTimeout(SLOW_MS);

const MANUAL = ['README.md', 'CHANGELOG.md', 'LICENSE', 'docs', 'examples'];
const SOURCES = ['src', 'scripts', 'package.json', 'package-lock.json', '.npmrc', '.gitignore', ...MANUAL];
const DELIVERED = 'before,during,after\n';
const { version, peerDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const API_REFERENCE = JSON.parse(readFileSync(join(ROOT, 'typedoc.json'), 'utf8')).out;

let scratch;
beforeAll(() => void (scratch = scratchFolder()));
afterAll(() => rmSync(scratch, { recursive: true }));

/** Packing builds, so it is done in a copy: other tests are using the checkout's `dist/`. */
function copyOfSources(name) {
  for (const path of SOURCES.filter((path) => existsSync(join(ROOT, path)))) {
    cpSync(join(ROOT, path), join(scratch, name, path), { recursive: true });
  }
  return join(scratch, name);
}

async function projectWith(name, ...install) {
  const project = join(scratch, name);
  cpSync(join(ROOT, 'test/package/user'), project, { recursive: true });
  writeFiles(project, { 'package.json': '{ "private": true }' });
  await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...install);
  return project;
}

function runsTheMainJob(project) {
  test('runs the main job by import', async () => {
    expect(await run(project(), process.execPath, 'import.mjs')).toBe(DELIVERED);
  });

  test('runs the main job by require, without require(esm)', async () => {
    expect(await run(project(), process.execPath, '--no-experimental-require-module', 'require.cjs')).toBe(DELIVERED);
  });

  test('runs the main job in a jest project with no configuration', async () => {
    expect(JSON.parse(await run(project(), tool('jest'), '--json'))).toMatchObject({
      success: true,
      numPassedTests: 1,
    });
  });

  test('brings no OpenTelemetry, and says so when its entry is loaded', async () => {
    expect(existsSync(join(project(), 'node_modules/@opentelemetry/api'))).toBe(false);
    await expect(run(project(), process.execPath, 'otel.mjs')).rejects.toThrow(/Cannot find .*@opentelemetry\/api/);
  });

  test('brings the command', async () => {
    expect(await run(project(), join(project(), 'node_modules/.bin/holdfast-mqtt'), '--version')).toContain(version);
  });
}

describe('the package from npm pack', () => {
  let tarball, project;
  beforeAll(async () => {
    const sources = copyOfSources('packed');
    symlinkSync(join(ROOT, 'node_modules'), join(sources, 'node_modules'));
    writeFiles(sources, { 'dist/node/stale.js': '', 'dist/old/index.js': '', 'dist/node/index.js.1.tmp': '' });
    writeFiles(sources, { [`${API_REFERENCE}/index.html`]: '' });
    await run(sources, 'npm', 'pack');
    tarball = join(sources, `holdfast-mqtt-${version}.tgz`);
    project = await projectWith('from-tarball', tarball);
  });

  runsTheMainJob(() => project);

  test('holds what the build makes, and nothing that an earlier one left', () => {
    const files = readdirSync(join(project, 'node_modules/holdfast-mqtt'), { recursive: true });
    const entries = ['index', 'store/index', 'testing/index', 'otel/index', 'mqttjs/index'];
    expect(files.filter((file) => /^dist.*\./.test(file)).sort()).toEqual(
      [
        ...entries.flatMap((entry) => ['js', 'cjs', 'd.ts', 'd.cts'].map((ending) => `dist/node/${entry}.${ending}`)),
        'dist/node/cli/main.js',
        'dist/node/mqtt-packet-parts.cjs',
        ...['index', 'store/index', 'otel/index', 'mqttjs/index'].flatMap((entry) => [
          `dist/page/${entry}.js`,
          `dist/browser/${entry}.js`,
          `dist/browser/${entry}.cjs`,
        ]),
        'dist/THIRD-PARTY-NOTICES.txt',
      ].sort(),
    );
  });

  test('holds the manual, and all that it links to', () => {
    const installed = join(project, 'node_modules/holdfast-mqtt');
    const pages = PAGES.filter((page) => !page.startsWith('bench'));
    const linked = pages.flatMap((page) =>
      linksOf(read(page)).flatMap((link) => (/^([a-z]+:|#)/.test(link) ? [] : join(dirname(page), link.split('#')[0]))),
    );
    expect(linked).toContain('docs/guide/connect.md');
    expect([...pages, ...linked].filter((path) => !existsSync(join(installed, path)))).toEqual([]);
    expect(existsSync(join(installed, API_REFERENCE))).toBe(false);
  });

  test('passes on the licences of what it bundles', () => {
    const notices = readFileSync(join(project, 'node_modules/holdfast-mqtt/dist/THIRD-PARTY-NOTICES.txt'), 'utf8');
    for (const name of ['@exodus/bytes', 'eventemitter3', 'browser-level']) {
      expect(notices).toMatch(new RegExp(`===== ${name} [^=]*=====[^=]*(=+[^=]*)?Copyright`));
    }
  });

  test('shares errors and stores between its entries, and between import and require', async () => {
    const names = (await run(project, process.execPath, 'copies.mjs')).trim().split(',');
    expect(names).toEqual([
      ...[
        'MqttClient',
        'MqttError',
        'ReasonCode',
        'ask',
        'bridge',
        'connect',
        'consoleLogger',
        'diskStore',
        'indexedDbStore',
      ],
      ...[
        'inspectStore',
        'levelStore',
        'requestMany',
        'respond',
        'retained',
        'router',
        'sendSubscribe',
        'snapshot',
        'startBroker',
        'tap',
        'testMessage',
      ],
      ...['topic', 'topicMatches', 'watch'],
    ]);
  });

  test('loads neither TLS, WebSocket nor LevelDB for a plain connection', async () => {
    const broker = await startBroker();
    try {
      expect(await run(project, process.execPath, 'lazy.cjs', broker.url)).toBe(
        'debug,eventemitter3,holdfast-mqtt,mqtt-packet,ms,process-nextick-args\n',
      );
    } finally {
      await broker.close();
    }
  });

  test('works without its optional dependency, and says what the disk store lacks', async () => {
    const lean = await projectWith('lean', '--omit=optional', tarball);
    await expect(run(lean, process.execPath, 'import.mjs')).rejects.toThrow(/classic-level[^]*store-failed/);
    await expect(run(lean, process.execPath, 'require.cjs')).rejects.toThrow(/classic-level[^]*store-failed/);
  });

  test('traces by import and by require with the oldest OpenTelemetry that it allows, and has types for it', async () => {
    const oldest = peerDependencies['@opentelemetry/api'].replace('^', '');
    const traced = await projectWith('traced', tarball, `@opentelemetry/api@${oldest}`);
    expect(await run(traced, process.execPath, 'otel.mjs')).toBe('send,process topic\n'.repeat(4));
    await run(traced, tool('tsc'), '--strict', '--noEmit', '--module', 'nodenext', 'otel-types.mts');
  });

  const withNode = { types: ['node'], typeRoots: [join(ROOT, 'node_modules/@types')] };
  test.each([
    ['nodenext, by import and by require', ['mts', 'cts'], { module: 'nodenext', lib: ['es2022'], ...withNode }],
    ['node16, by require', ['cts'], { module: 'node16', ...withNode }],
    ['bundler, with the DOM and without Node', ['ts'], { moduleResolution: 'bundler', lib: ['es2022', 'dom'] }],
    ['bundler, with neither', ['ts'], { moduleResolution: 'bundler', lib: ['es2020'] }],
  ])('has types that compile under %s', async (_, endings, options) => {
    const bytes = 'types' in options ? 'Buffer' : 'Uint8Array';
    const source = readFileSync(join(project, 'types.ts'), 'utf8').replace('Bytes = Uint8Array', `Bytes = ${bytes}`);
    const files = endings.map((ending) => `types.${ending}`);
    const strict = { strict: true, exactOptionalPropertyTypes: true, skipLibCheck: false, skipDefaultLibCheck: true };
    const compilerOptions = { target: 'es2022', module: 'esnext', types: [], noEmit: true, ...strict, ...options };
    writeFiles(project, {
      ...Object.fromEntries(files.map((file) => [file, source])),
      'tsconfig.json': JSON.stringify({ compilerOptions, files }),
    });
    const compiled = await run(project, tool('tsc'), '--listFiles');
    expect(compiled).toContain('holdfast-mqtt/dist/node/index.d.cts');
    expect(compiled.includes('@types/node')).toBe('types' in options);
  });

  test('is clean by publint', async () => {
    const report = await run(project, tool('publint'), tarball, '--strict');
    expect(report).toContain('All good');
  });

  test('is clean by @arethetypeswrong/cli', async () => {
    expect(await run(project, tool('attw'), tarball, '--no-definitely-typed')).toContain('No problems found');
  });
});

describeIfFound(onPath('git'), 'git', 'the package from a git URL', () => {
  let project;
  beforeAll(async () => {
    const sources = copyOfSources('repository');
    const identity = ['user.name=test', 'user.email=test@localhost', 'commit.gpgSign=false'].flatMap((s) => ['-c', s]);
    await run(sources, 'git', 'init');
    await run(sources, 'git', 'add', '.');
    await run(sources, 'git', ...identity, 'commit', '--message', 'The sources');
    project = await projectWith('from-git', `git+${pathToFileURL(sources)}`);
  });

  runsTheMainJob(() => project);
});
