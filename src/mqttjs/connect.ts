import { optionsOfUrl } from './address.js';
import { MqttClient, type IClientOptions } from './client.js';
import { invalid } from './errors.js';

/** Makes a client, which connects in the background. Options go before the URL's parts, but for its login and `?clientId=`. */
export function connect(url: string, options?: IClientOptions): MqttClient;
export function connect(urlOrOptions?: string | IClientOptions): MqttClient;
export function connect(url?: string | IClientOptions, options?: IClientOptions): MqttClient {
  if (url && typeof url === 'object' && !isUrl(url)) {
    if (options) throw invalid('connect() takes a URL and options, or options alone, and not two objects');
    return new MqttClient(undefined, url);
  }
  if (!url) return new MqttClient(undefined, options ?? {});
  const given = Object.entries(options ?? {}).filter(([, value]) => value !== undefined);
  return new MqttClient(undefined, {
    ...optionsOfUrl(typeof url === 'string' ? url : url.href),
    ...Object.fromEntries(given),
  });
}

/**
 * Resolves on `'connect'` or `'end'`. On an `'error'` before that, it ends the client and rejects. Without `allowRetries`, it also
 * does so if the first attempt fails with no error.
 */
export function connectAsync(url: string, options?: IClientOptions, allowRetries?: boolean): Promise<MqttClient>;
export function connectAsync(urlOrOptions?: string | IClientOptions): Promise<MqttClient>;
export function connectAsync(
  url?: string | IClientOptions,
  options?: IClientOptions,
  allowRetries = true,
): Promise<MqttClient> {
  return new Promise((resolve, reject) => {
    const client = connect(url as string, options);
    const settle = (error?: Error): void => {
      client.off('connect', succeed).off('end', succeed).off('error', settle).off('close', closed);
      if (error) {
        client.end();
        reject(error);
      } else {
        resolve(client);
      }
    };
    const succeed = (): void => settle();
    const closed = (): void => {
      if (!allowRetries || !(client.reconnecting || client.disconnecting))
        settle(new Error("Couldn't connect to server"));
    };
    client.on('connect', succeed).on('end', succeed).on('error', settle).on('close', closed);
  });
}

function isUrl(value: object): value is URL {
  return Object.prototype.toString.call(value) === '[object URL]';
}
