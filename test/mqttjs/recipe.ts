/** The manual's recipe for a package called `mqtt`, read from the page itself. */
import { fencesOf, read } from '../docs/pages.js';

const [, section] = /^### When a framework loads MQTT.js\n([^]*?)^###/m.exec(read('docs/reference/from-mqttjs.md'));
const [manifest, code, lines, types] = fencesOf(section).map((fence) => fence.code);

export const STAND_IN = { 'mqtt/package.json': manifest, 'mqtt/index.js': code };
export const STAND_IN_TYPES = { 'mqtt/index.d.ts': types };
export const PROJECT_LINES = JSON.parse(lines);
