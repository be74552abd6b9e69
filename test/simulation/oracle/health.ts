const NEXT_STATES = {
  connecting: ['connected', 'waiting', 'closing', 'closed'],
  connected: ['connecting', 'waiting', 'closing', 'closed'],
  waiting: ['connecting', 'closing', 'closed'],
  closing: ['closed'],
  closed: [],
};

/** Judges the `state` event and `lastError` of one process, by its other events. */
export class Health {
  #state = 'connecting';
  /** The connections that `connected` has told of, less those that `state` has. */
  #untold = 0;
  #error = undefined;

  constructor(world, program) {
    Object.assign(this, { world, program });
  }

  heard(event, value) {
    if (event === 'state') this.#changed(value);
    if (event === 'connected' && this.program.state === 'open') this.#untold++;
    if (event === 'connected') this.#error = undefined;
    if (event === 'disconnected' || event === 'connectFailed') this.#error = value ?? this.#error;
  }

  turnEnded() {
    const { state, lastError } = this.program.client;
    if (state !== this.#state) this.#fail(`the state is ${state}, and the last event said ${this.#state}`);
    if (this.#untold > 0) this.#fail('a connection had no state event');
    if (lastError !== this.#error) this.#fail(`lastError is "${lastError}", and the events say "${this.#error}"`);
  }

  #changed(state) {
    if (!NEXT_STATES[this.#state].includes(state)) this.#fail(`the state went from ${this.#state} to ${state}`);
    if (state === 'connected') this.#untold--;
    this.#state = state;
  }

  #fail(what) {
    this.world.fail('health', what);
  }
}
