import { BIRTH } from '../labels.js';
import { wasWrittenLate } from './allowances.js';

/** Judges what one process sends first on each link, and how much it sends in a second. */
export class Pace {
  /** Another message may then go first, to show whether the broker hangs up on all. */
  wasBirthTurnedAway = false;
  #sentAt = [];
  #greeted = new Set();

  constructor(world) {
    const { birth, queue } = world.settings;
    Object.assign(this, { world, birth, maxPerSecond: queue.maxPerSecond });
  }

  written({ label }, referee) {
    const { world } = this;
    if (label === BIRTH) {
      world.count('births');
      this.#greeted.add(referee);
    } else if (this.birth && !this.#greeted.has(referee) && !this.#isBirthRefused(referee.limits)) {
      world.fail('birth', `${label} was sent before the birth message`);
    }
    if (this.maxPerSecond === Infinity || wasWrittenLate(referee.link)) return;
    this.#sentAt = [...this.#sentAt.filter((at) => at > world.loop.now - 1000), world.loop.now];
    if (this.#sentAt.length === this.maxPerSecond) world.count('seconds at maxPerSecond');
    if (this.#sentAt.length > this.maxPerSecond) world.fail('bounds', `${label} is past maxPerSecond`);
  }

  birthDropped({ code, message }) {
    const { world } = this;
    const hasCause = code === 'rejected' || code === 'closed' || this.#isBirthRefused(world.outbound.limits);
    if (!hasCause) world.fail('errors have a cause', `the birth message was dropped: ${message}`);
  }

  #isBirthRefused({ maximumQoS }) {
    return this.birth.qos > maximumQoS || this.wasBirthTurnedAway || this.world.outbound.strikes.condemn(BIRTH);
  }
}
