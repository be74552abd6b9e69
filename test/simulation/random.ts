/** Repeatable random numbers. Each part of a run has its own, so that shrinking one part disturbs the others less. */
export class Random {
  #state;

  constructor(...keys) {
    this.#state = keys.reduce((state, key) => scramble(state + key + 0x9e3779b9), 0);
  }

  /** In [0, 1). */
  fraction = () => scramble((this.#state = (this.#state + 0x9e3779b9) | 0)) / 2 ** 32;

  /** Both ends included. */
  between(least, most) {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(...choices) {
    return choices[this.between(0, choices.length - 1)];
  }

  /** One of `choices` with this probability, and otherwise undefined. */
  maybe(probability, ...choices) {
    return this.chance(probability) ? this.pick(...choices) : undefined;
  }
}

function scramble(value) {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return (value ^ (value >>> 16)) >>> 0;
}
