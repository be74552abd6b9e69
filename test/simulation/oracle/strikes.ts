import { BIRTH } from '../labels.js';
import { looksLikePoison } from './allowances.js';

/** Counts the links that ended with one packet alone outstanding, or timed out over one that a ping had passed. A suspect is a label, a filter or `'unsubscribe'`. */
export class Strikes {
  #counts = new Map();

  constructor(world) {
    this.world = world;
  }

  /** `isTrial`: the link had first carried pings. Once a topic is found guilty, one close is enough without a trial. */
  add(suspect, isTrial) {
    const { program, outbound } = this.world;
    const topic = suspect === BIRTH ? BIRTH : outbound.get(suspect)?.topic;
    if (program.guiltyTopics.has(topic)) this.#counts.set(suspect, Infinity);
    if (!isTrial) return;
    this.#counts.set(suspect, (this.#counts.get(suspect) ?? 0) + 1);
    if (!topic || !this.condemn(suspect)) return;
    program.guiltyTopics.add(topic);
    outbound.refusals.suspected(topic);
  }

  /** The link ended when the client had written only the start of this PUBLISH. */
  addUnfinished({ packetId, payload }, isTrial) {
    const isIt = (one) => one.sent?.packetId === packetId && one.payload.length === payload.length;
    const message = this.world.outbound.all().findLast(isIt);
    if (message) this.add(message.label, isTrial);
  }

  /** It was resent beside a message of its QoS that the broker ignores, and shares that verdict. */
  share(label) {
    this.#counts.set(label, Infinity);
    this.add(label, true);
  }

  condemn(suspect) {
    return looksLikePoison(this.world, this.#counts.get(suspect));
  }
}
