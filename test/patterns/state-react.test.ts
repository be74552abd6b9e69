/** The manual's component, with real React under StrictMode in Chromium. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { build } from 'esbuild';
import { describeWithChromium, launch, serve } from '../browser/chromium.js';
import { fencesOf, read } from '../docs/pages.js';
import { projectFrom, ROOT, SLOW_MS, writeFiles } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';

const APP = `
import { MqttClient, watch } from 'holdfast-mqtt';
import { StrictMode, useEffect, useState } from 'react';
import { createRoot } from 'react-dom/client';
import { Values } from './values.jsx';

const client = new MqttClient({ brokers: location.hash.slice(1), logger: false });
const hall = watch(client, 'hall/#');
window.views = [];

function Room({ name }) {
  const [view, setView] = useState();
  useEffect(() => {
    const unmounted = new AbortController();
    const view = watch(client, name + '/#', { signal: unmounted.signal });
    void view.ready();
    window.views.push(view);
    setView(view);
    return () => unmounted.abort();
  }, [name]);
  return view && <Values view={view} />;
}

const root = createRoot(document.querySelector('div'));
window.show = (name) =>
  root.render(<StrictMode><main><Values view={hall} /></main><aside><Room name={name} /></aside></StrictMode>);
window.show('hall');
`;

describeWithChromium('a view in React', () => {
  let project, site, browser, broker, proxy;
  beforeAll(async () => {
    project = projectFrom();
    writeFiles(project, {
      'index.html': '<!doctype html><link rel="icon" href="data:,"><div></div><script src="app.js"></script>',
      'app.jsx': APP,
      'values.jsx': fencesOf(read('docs/guide/state.md')).find(({ language }) => language === 'jsx').code,
    });
    const files = { entryPoints: [join(project, 'app.jsx')], outfile: join(project, 'app.js') };
    await build({ ...files, bundle: true, jsx: 'automatic', nodePaths: [join(ROOT, 'node_modules')] });
    [site, browser, broker] = await Promise.all([serve(project), launch(), startMosquitto({ listeners: ['ws'] })]);
    proxy = await startProxy(broker.portOf('ws'));
  }, SLOW_MS);
  afterAll(async () => {
    await Promise.all([browser, site, proxy, broker].map((one) => one?.close()));
    rmSync(project, { recursive: true });
  });

  test('renders values and liveness through an outage, and an aborted view rejects nothing', async () => {
    const retain = (topic, text) => broker.pub(['-r', '-q', '1', '-t', topic, '-m', text]);
    await Promise.all([retain('hall/a', 'A'), retain('attic/a', 'Z')]);
    const page = await browser.newPage();
    const complaints = [];
    page.on('pageerror', (error) => complaints.push(error.message));
    page.on('console', (line) => {
      if (['error', 'warning'].includes(line.type()) && !/WebSocket/.test(line.text())) complaints.push(line.text());
    });
    const shows = (selector, text) => page.locator(selector, { hasText: new RegExp(`^${text}$`) }).waitFor();
    const bothShow = (state, text) => Promise.all(['main', 'aside'].map((part) => shows(`${part} .${state}`, text)));

    await page.goto(`${site.url}#ws://127.0.0.1:${proxy.port}`);
    await bothShow('live', 'A');
    await retain('hall/b', 'B');
    await bothShow('live', 'AB');

    proxy.silence();
    proxy.cutNow();
    await bothShow('stale', 'AB');
    await Promise.all([retain('hall/a', ''), retain('hall/b', 'C')]);
    proxy.heal();
    await bothShow('live', 'C');

    await page.evaluate(() => window.show('attic'));
    await shows('aside .live', 'Z');
    await retain('hall/b', 'D');
    await shows('main .live', 'D');
    const ends = await page.evaluate(() => window.views.map(({ error }) => error?.code));
    expect([ends, complaints]).toEqual([['aborted', 'aborted', undefined], []]);
  });
});
