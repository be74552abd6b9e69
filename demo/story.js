const startedAt = performance.now();
const names = new Map();

/** Has the story call the broker at `url` by a short name. */
export function nameBroker(url, name) {
  names.set(url, name);
}

/** Prints one line, with the time since the start. */
export function tell(line) {
  const seconds = ((performance.now() - startedAt) / 1000).toFixed(1).padStart(4);
  const named = line.replace(/mqtt:\/\/[\d.]+:\d+/g, (url) => names.get(url) ?? url);
  // A broker's own words may be in it.
  console.log(`${seconds} s  ${named.replace(/\p{Cc}/gu, ' ')}`);
}

/** Tells what happens to the publisher, in the client's own words where it has some. */
export function follow(publisher) {
  const waiting = () => `${publisher.stats().queued} waiting on disk`;
  const toldOnce = new Set();
  let current = publisher.connection.broker;

  function tellOnce(line) {
    if (!toldOnce.has(line)) tell(line);
    toldOnce.add(line);
  }

  publisher.on('disconnected', (error) => error && tell(`  The publisher loses ${error.message}`));
  publisher.on('connectFailed', (error) => tellOnce(`  It cannot reach ${error.message}`));
  publisher.on('dropped', ({ error }) => tellOnce(`  It cannot deliver a message: ${error.message}`));
  publisher.on('connected', ({ broker, sessionPresent }) => {
    const session = sessionPresent ? 'resumes its session' : 'starts a new session';
    tell(`  It ${broker === current ? 'is back on' : 'moves to'} ${broker} and ${session} (${waiting()})`);
    current = broker;
  });
}
