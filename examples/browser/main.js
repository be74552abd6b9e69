// A page that shows the broker's present state, and whose outgoing messages survive an outage and a reload.
// Start a broker, then serve the page:
//   npx holdfast-mqtt broker --ws-port 8083
//   npx vite examples/browser
// Add ?broker=wss://host/mqtt to the page's address for another broker.
import { MqttClient, watch } from 'holdfast-mqtt';
import { indexedDbStore } from 'holdfast-mqtt/store';

const MOST_SHOWN = 100;

const element = (id) => document.getElementById(id);
const broker = new URLSearchParams(location.search).get('broker') ?? 'ws://127.0.0.1:8083';

function showProblem(error) {
  element('problem').textContent = error?.message ?? '';
}

function showStatus(client) {
  const state = element('state');
  if (state.textContent !== client.state) state.textContent = state.className = client.state;
  element('queued').textContent = client.stats().queued;
}

function rowOf(message) {
  const row = document.createElement('li');
  const cells = { code: message.topic, span: message.text() };
  // Anyone may have published this, so it goes in as text and never as HTML.
  for (const [tag, text] of Object.entries(cells)) row.appendChild(document.createElement(tag)).textContent = text;
  return row;
}

function showView(view) {
  const values = view.current();
  const topics = [...values.keys()].sort().slice(0, MOST_SHOWN);
  element('values').replaceChildren(...topics.map((topic) => rowOf(values.get(topic))));
  element('more').textContent = values.size > topics.length ? `And ${values.size - topics.length} more.` : '';
  // Through an outage the last values stay, and are marked as such.
  element('values').classList.toggle('stale', !view.isLive);
  const freshness = view.isLive ? 'live' : view.error ? `not live (${view.error.message})` : 'not live';
  if (element('freshness').textContent !== freshness) element('freshness').textContent = freshness;
}

async function publish(client, { topic, text }) {
  const payload = text.value;
  text.value = '';
  try {
    await client.enqueue(topic.value, payload, { retain: true }); // Resolves once IndexedDB has it, connected or not.
    if (client.state === 'connected') showProblem();
  } catch (error) {
    text.value ||= payload;
    showProblem(error);
  }
}

function main() {
  element('broker').textContent = broker;
  // A store belongs to one client id, so the id must outlive the page too.
  const clientId = (localStorage.clientId ??= `page-${crypto.randomUUID().slice(0, 8)}`);
  const client = new MqttClient({
    brokers: broker,
    clientId,
    store: indexedDbStore(`${clientId} to ${broker}`),
    reconnect: { maxDelayMs: 5000 },
  });

  client.on('connected', () => showProblem());
  client.on('connectFailed', showProblem);
  client.on('disconnected', showProblem);
  client.on('dropped', ({ error }) => showProblem(error));
  client.closed.then(showProblem);
  setInterval(() => showStatus(client), 100);

  element('publish').addEventListener('submit', (event) => {
    event.preventDefault();
    publish(client, event.target.elements);
  });

  // However fast the values change, the page is drawn once a frame.
  const view = watch(client, 'demo/#');
  let frame;
  view.subscribe(() => {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => showView(view));
  });
}

try {
  main();
} catch (error) {
  element('state').textContent = element('state').className = 'closed';
  showProblem(error);
}
