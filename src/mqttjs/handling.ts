import type { IPublishPacket } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import type { Facade } from './program.js';

/** MQTT.js reads nothing while `handleMessage` runs, so after this many keep-alives it reconnects, and gets on. */
const KEEPALIVES = 1.5;

/** The wait for the callback of `handleMessage`. One that never comes must not hold up every later message for good. */
export class Handling {
  #waiting: { readonly message: holdfast.Message; readonly settle: (error?: Error | null) => void } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly client: Facade,
    private readonly core: holdfast.MqttClient,
  ) {
    void core.closed.then(() => clearTimeout(this.#timer));
  }

  /** When a message is handed over again, the success of an earlier call counts too, or slow work would never end. */
  ask(message: holdfast.Message, packet: IPublishPacket): Promise<void> {
    const { client } = this;
    return new Promise((resolve, reject) => {
      const settle = (error?: Error | null): void => {
        clearTimeout(this.#timer);
        this.#waiting = undefined;
        if (error) reject(error);
        else resolve();
      };
      const own = (this.#waiting = { message, settle });
      client.handleMessage(packet, (error) => {
        const waiting = this.#waiting;
        if (waiting === own || (!error && waiting?.message === message)) waiting.settle(error);
      });
      const seconds = client.keepalive * KEEPALIVES;
      if (this.#waiting !== own || seconds === 0 || this.core.state === 'closed') return;
      const words = `handleMessage has not called back in ${seconds} s, which is ${KEEPALIVES} times keepalive`;
      this.#timer = setTimeout(() => settle(new Error(words)), seconds * 1000);
    });
  }
}
