/** Makes the client underneath, from MQTT.js's options and the program's `holdfast` ones. */
import type { IAuthPacket } from 'mqtt-packet';
import * as holdfast from '../core.js';
import { asBuffer } from './host.js';
import type { Facade } from './program.js';
import { termsOf } from './settings.js';

export interface Hooks {
  beforeConnect(attempt: holdfast.ConnectAttempt): Promise<holdfast.ConnectOverrides>;
  chooseDelayMs(): number;
  /** That of a client which was given a function that makes its streams. */
  dial: holdfast.Dial | undefined;
}

export function openUnderneath(client: Facade, hooks: Hooks): holdfast.MqttClient {
  const { authenticationMethod: method, ...terms } = termsOf(client.options);
  const own = { ...defined(client.options.holdfast), ackAfterListeners: undefined };
  return new holdfast.MqttClient({
    ...terms,
    // A stream of the program's has its own TLS, WebSocket or proxy.
    ...(hooks.dial && { dial: hooks.dial, brokers: 'mqtt://stream', proxy: undefined }),
    authenticator: method ? authenticatorOf(client, method) : undefined,
    ...own,
    verbatim: true,
    queue: { ...terms.queue, ...defined(own.queue) },
    inbox: { ...terms.inbox, ...defined(own.inbox) },
    reconnect: {
      // MQTT.js keeps its link when topics are denied, and a new one would lose a clean session's messages.
      renewCredentials: false,
      ...defined(own.reconnect),
      chooseDelayMs(next) {
        const periodMs = hooks.chooseDelayMs();
        return periodMs === Infinity ? periodMs : (own.reconnect?.chooseDelayMs?.(next) ?? periodMs);
      },
    },
    beforeConnect: async (attempt) => ({
      ...(await hooks.beforeConnect(attempt)),
      ...defined((await own.beforeConnect?.(attempt)) ?? undefined),
    }),
  });
}

function authenticatorOf(client: Facade, method: string): holdfast.Authenticator {
  return {
    method,
    start: () => client.options.properties?.authenticationData,
    challenge: (data) =>
      new Promise((resolve, reject) => {
        const properties = { authenticationMethod: method, authenticationData: data && asBuffer(data) };
        client.handleAuth(
          { cmd: 'auth', reasonCode: holdfast.ReasonCode.ContinueAuthentication, properties },
          (error, answer) => {
            if (error) reject(error);
            else resolve((answer as IAuthPacket | undefined)?.properties?.authenticationData);
          },
        );
      }),
  };
}

/** `undefined` means "not given", and so must not replace a value. */
function defined<T extends object>(fields: T | undefined): Partial<T> {
  return Object.fromEntries(Object.entries(fields ?? {}).filter(([, value]) => value !== undefined)) as Partial<T>;
}
