import { readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { projectFrom, ROOT, run, SLOW_MS, tool, writeFiles } from '../package/tools.js';
import { fencesOf, PAGES, read } from './pages.js';

/** A snippet that declares no client of its own finds this one. */
const GIVEN = "declare const client: import('holdfast-mqtt').MqttClient;";
const FAULTY = "```ts\nawait client.publish('topic', 'payload');\nawait client.publish('topic', 42);\n```\n";

/** Names each optional input that would refuse `undefined`, and narrows the parameters of some hooks. */
const OPTIONS = `
import type { PeerCertificate } from 'node:tls';
import type * as main from 'holdfast-mqtt';
import type * as testing from 'holdfast-mqtt/testing';
import type { OpenTelemetryOptions } from 'holdfast-mqtt/otel';
type Refusing<T> = T extends unknown ? { [K in keyof T]-?: {} extends Pick<T, K> ? (Record<K, undefined> extends Pick<T, K> ? never : K) : never }[keyof T] : never;
export const none: never = null as unknown as Refusing<
  | main.ClientOptions | main.BrokerOptions | main.TlsOptions | main.Authenticator | main.ConnectOverrides | main.Will
  | main.ReconnectOptions | main.QueueOptions | main.InboxOptions | main.PublishOptions | main.RequestOptions
  | main.SubscribeOptions | main.CloseOptions | main.ForEachOptions | main.BatchOptions | main.MqttErrorDetails | main.Logger
  | NonNullable<main.BatchOptions['retry']> | OpenTelemetryOptions | testing.BrokerOptions | testing.BrokerLimits
  | testing.BrokerTlsOptions | testing.AuthConfig | testing.AuthUser | testing.AuthGroup | testing.AuthRule | testing.AuthRuleNames
  | testing.TestMessageOptions | main.Codec<unknown> | main.RequestManyOptions | main.AskOptions
>;
export const handling: main.ForEachOptions = { onFailure: (error: Error) => error.message };
export const tls: main.TlsOptions = { checkServerIdentity: (_, { issuer }: PeerCertificate) => new Error(issuer.toString()) };
`;

let project, problems;

/** Each snippet becomes a module in which it stands on the same lines as in its page. */
function modulesOf(page, markdown) {
  return fencesOf(markdown)
    .filter(({ language }) => ['ts', 'typescript'].includes(language))
    .map(({ line, code }) => [`${page}/${line}.mts`, '\n'.repeat(line - 1) + code]);
}

beforeAll(async () => {
  project = projectFrom();
  for (const name of [
    '@opentelemetry',
    '@standard-schema',
    '@types',
    'cborg',
    'eventemitter3',
    'memory-level',
    'mqtt',
    'mqtt-packet',
    'winston',
    'zod',
  ]) {
    symlinkSync(join(ROOT, 'node_modules', name), join(project, 'node_modules', name));
  }
  const modules = [...PAGES.flatMap((page) => modulesOf(page, read(page))), ...modulesOf('faulty.md', FAULTY)];
  await run(project, tool('tsc'), '--init');
  writeFiles(project, {
    ...Object.fromEntries(modules),
    'given.d.ts': GIVEN,
    'options.md/1.mts': OPTIONS,
    // As the file itself says to do for Node.
    'tsconfig.json': readFileSync(join(project, 'tsconfig.json'), 'utf8').replace('"types": []', '"types": ["node"]'),
  });
  const report = await run(project, tool('tsc'), '--noEmit', '--pretty', 'false').catch((error) => error.message);
  problems = report
    .split('\n')
    .filter((line) => line.includes('error TS'))
    .map((line) => line.replace(/\/\d+\.mts\((\d+),\d+\)/, ':$1'));
}, SLOW_MS);
afterAll(() => rmSync(project, { recursive: true }));

test('every TypeScript snippet of the manual compiles in the project that tsc --init makes, where options take undefined', () => {
  expect(problems.filter((problem) => !problem.startsWith('faulty.md'))).toEqual([]);
  expect(PAGES.flatMap((page) => modulesOf(page, read(page)))).not.toEqual([]);
});

test('a snippet that misuses the client is reported with its line', () => {
  expect(problems.filter((problem) => problem.startsWith('faulty.md'))).toEqual([
    expect.stringMatching(/^faulty\.md:3: error TS2345: .*'Payload'/),
  ]);
});
