/** Turns medians into Markdown tables and an SVG chart. */
const NAMES = { holdfast: 'holdfast-mqtt', mqttjs: 'MQTT.js', 'aws-crt': 'aws-crt', floor: 'Floor' };
const COLOURS = { holdfast: '#0b6e4f', mqttjs: '#c8553d', 'aws-crt': '#e0a030', floor: '#b8bcc2' };
/** For each job that is also run on the floor. */
const LEAST_OF_FLOOR = 0.7;

const rounded = (value) => Number(value.toPrecision(3)).toLocaleString('en');
const shown = (value, unit) => (value === undefined ? '–' : `${rounded(value)}${unit === '/s' ? '' : ' '}${unit}`);
const table = (head, rows) => [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');

/** How many times better than MQTT.js, whether more is better or less. */
export function advantage({ unit, medians: { holdfast, mqttjs } }) {
  return unit === '/s' ? holdfast / mqttjs : mqttjs / holdfast;
}

const trailsPeer = (row) => advantage(row) < row.need || row.medians.holdfast > (row.most ?? Infinity);
const ofFloor = ({ medians }) => medians.holdfast / medians.floor;
const trailsFloor = (row) => ofFloor(row) < LEAST_OF_FLOOR;
const marked = (figure, isShort) => (isShort ? `${figure} (short of the target)` : figure);

export function fallsShort(row) {
  return trailsPeer(row) || trailsFloor(row);
}

export function comparison(rows) {
  const clients = Object.keys(NAMES).filter((client) => rows.some(({ medians }) => client in medians));
  const hasFloor = clients.includes('floor');
  return table(
    ['Job', ...clients.map((client) => NAMES[client]), 'Against MQTT.js', ...(hasFloor ? ['Of the floor'] : [])],
    rows.map((row) => [
      row.name,
      ...clients.map((client) => shown(row.medians[client], row.unit)),
      marked(`${advantage(row).toFixed(1)}×`, trailsPeer(row)),
      ...(hasFloor ? [marked(`${Math.round(100 * ofFloor(row))}%`, trailsFloor(row))] : []),
    ]),
  );
}

export function growthTable(rows) {
  return table(
    ['What grows', 'From', 'To', 'Cost of a message, before', 'After', 'Ratio'],
    rows.map(({ name, sizes, medians }) => [
      name,
      ...sizes.map((size) => size.toLocaleString('en')),
      ...sizes.map((size) => shown(medians[size], 'µs')),
      (medians[sizes[1]] / medians[sizes[0]]).toFixed(2),
    ]),
  );
}

/** A group of bars for each job, on a scale of its own. */
export function chart(rows) {
  const parts = [];
  let y = 16;
  for (const { name, medians } of rows) {
    parts.push(`<text x="16" y="${y + 12}" font-weight="bold">${name}</text>`);
    y += 20;
    const most = Math.max(...Object.values(medians));
    for (const [client, value] of Object.entries(medians)) {
      const width = Math.round((value / most) * 480);
      parts.push(
        `<text x="112" y="${y + 11}" text-anchor="end">${NAMES[client]}</text>`,
        `<rect x="120" y="${y}" width="${width}" height="14" fill="${COLOURS[client]}"/>`,
        `<text x="${126 + width}" y="${y + 11}">${shown(value, '/s')}</text>`,
      );
      y += 17;
    }
    y += 12;
  }
  const start = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 ${y}" width="700" font-family="sans-serif" font-size="12">`;
  const title = '<title>Messages a second, by job and client</title><rect width="100%" height="100%" fill="#fff"/>';
  return [start, title, ...parts, '</svg>\n'].join('\n');
}
