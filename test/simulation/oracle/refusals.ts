import { NOT_NOW } from './manual.js';

const NOT_AUTHORIZED = 0x87;
const TOO_LARGE = 0x95;
const DELETING = ['rejected', 'unsupported', 'too-large', 'poison'];
const HOUR_MS = 3_600_000;

/** Judges what refusals do to messages that have no caller: how many are deleted, and which topics are held. */
export class Refusals {
  #heldTopics = new Set();
  /** The topics whose messages have looked like poison, and those of them since which a broker has taken a message. */
  #suspectTopics = new Set();
  #provenTopics = new Set();
  #deletedAt = [];

  constructor(world) {
    this.world = world;
    this.mostPerHour = world.settings.queue.maxRefusedPerHour;
  }

  get hasHeld() {
    return this.#heldTopics.size > 0;
  }

  mayBeHeld({ topic, kind, program, isStored, mayStay, wasTurnedAway }) {
    return (
      this.#heldTopics.has(topic) &&
      (kind === 'enqueue' || isStored || mayStay || wasTurnedAway || program !== this.world.program)
    );
  }

  isSuspect(topic) {
    return this.#suspectTopics.has(topic);
  }

  suspected(topic) {
    this.#suspectTopics.add(topic);
  }

  messageTaken() {
    for (const topic of this.#suspectTopics) this.#provenTopics.add(topic);
  }

  /** The client has logged that it holds this topic. */
  held({ topic, code, reasonCode }) {
    const { world } = this;
    const { outbound } = world;
    world.count('topics held');
    this.#heldTopics.add(topic);
    const suspects = outbound.all().filter((one) => one.topic === topic);
    const hasCause = () => suspects.some((one) => outbound.hadCauseToFail(one, { code, reasonCode }));
    if (hasCause()) return;
    // The log comes before the event that tells how the link has ended.
    world.program.afterTurn.push(() => hasCause() || world.fail('errors have a cause', `${topic} is held as ${code}`));
  }

  dropped({ label, topic, wasPassed, asked }, { code, reasonCode }) {
    const { world } = this;
    if (code === 'no-subscribers') world.fail('refusals', `${label} was deleted for want of a subscriber`);
    if (!DELETING.includes(code)) return;
    if (asked && code !== 'too-large' && reasonCode !== TOO_LARGE)
      world.fail('refusals', `${label} was forwarded, and deleted as ${code}`);
    const { now } = world.loop;
    this.#deletedAt = [...this.#deletedAt.filter(({ at }) => at > now - HOUR_MS), { at: now, program: world.program }];
    if (this.#deletedAt.length > this.mostPerHour) world.fail('refusals', `${label} is one deletion too many`);
    if (code === 'poison' && !this.#provenTopics.has(topic)) {
      world.fail('refusals', `${label} was deleted as poison, and the broker has taken no other since`);
    }
    if (code !== 'rejected') return;
    if (NOT_NOW.includes(reasonCode)) world.fail('refusals', `${label} was deleted for "not now"`);
    // Credentials on which other messages get through have not expired.
    if (reasonCode === NOT_AUTHORIZED && world.setup.hasTokens && !world.program.hasRenewed && !wasPassed) {
      world.fail('refusals', `${label} was deleted before fresh credentials were tried`);
    }
  }

  /** The count outlives a process only on a disk, and by a clock that can be trusted. */
  processEnded(wasDiskBehind) {
    if (!this.world.disk || wasDiskBehind || this.world.clockErrors.size > 0) this.#deletedAt = [];
  }

  clockStepped() {
    this.#deletedAt = this.#deletedAt.filter(({ program }) => program === this.world.program && program.isRunning);
  }
}
