import { isSecure, parseBrokerUrl, splitBrokerUrls, type BrokerAddress } from '../../base/broker-url.js';
import { invalidArgument, messageOf } from '../../base/error.js';
import type { ConnectAttempt, Endpoint } from '../../connection/settings.js';
import { systemClock } from '../../connection/system-clock.js';
import { birthOf, willOf } from './message.js';
import { fields, type Fields } from './names.js';
import { headersOf, refuseUnusedTls, tlsOf } from './node-options.js';
import * as check from './values.js';

export const CREDENTIALS = ['username', 'password', 'tls', 'headers'] as const;
const BROKER_OPTIONS = ['url', ...CREDENTIALS] as const;
const OVERRIDES = [...BROKER_OPTIONS, 'will', 'birth', 'userProperties'] as const;

type Layer = Omit<Endpoint, 'address' | 'isTlsForOthers'>;
type LayerFields = Fields<Exclude<(typeof OVERRIDES)[number], 'url'>>;

/** The more particular goes first: a broker's own options, then its URL's credentials, then the client's options. */
export function endpointsOf(brokers: unknown, options: LayerFields & Fields<'beforeConnect'>): Endpoint[] {
  const shared = layerOf(options);
  const list: unknown[] = Array.isArray(brokers) ? brokers : [brokers];
  if (brokers === undefined || list.length === 0) {
    throw invalidArgument("brokers is missing: give at least one URL, as in { brokers: 'mqtt://localhost' }");
  }
  const listed = list.map((broker) => {
    const own = isUrl(broker) ? { url: broker } : fields(broker ?? null, 'the options of a broker', BROKER_OPTIONS);
    return { addresses: addressesOf(own.url), layer: layerOf(own) };
  });
  const all = listed.flatMap(({ addresses }) => addresses);
  const endpoints = listed.flatMap(({ addresses, layer }) =>
    addresses.map((address) => ({
      ...stack(shared, address, layer),
      isTlsForOthers: (layer.tls ? addresses : all).some(isSecure),
    })),
  );
  // beforeConnect may yet bring a password, or another URL.
  return options.beforeConnect ? endpoints : endpoints.map(finish);
}

/** Wraps `beforeConnect`, so that what it returns is checked like any option. */
export function preparing(
  beforeConnect: (attempt: ConnectAttempt) => unknown,
): (endpoint: Endpoint, attempt: ConnectAttempt) => Promise<Endpoint> {
  return async (endpoint, attempt) => {
    try {
      const overrides = fields((await beforeConnect(attempt)) ?? undefined, 'the results of beforeConnect', OVERRIDES);
      if (overrides.url === undefined) {
        return finish({ ...endpoint, ...merge(endpoint, layerOf(overrides)) });
      }
      const addresses = addressesOf(overrides.url);
      if (addresses.length > 1) throw invalidArgument('url must be one URL, not several');
      return finish(stack(endpoint, addresses[0], layerOf(overrides)));
    } catch (cause) {
      throw new Error(`beforeConnect failed: ${messageOf(cause)}`, { cause });
    }
  };
}

export function isUrl(value: unknown): value is string | URL {
  return typeof value === 'string' || Object.prototype.toString.call(value) === '[object URL]';
}

function addressesOf(url: unknown): BrokerAddress[] {
  if (!isUrl(url)) throw check.wrong("a broker's url", 'a string or a URL', url);
  return (typeof url === 'string' ? splitBrokerUrls(url) : [url]).map((each) => parseBrokerUrl(each));
}

function stack(below: Layer, address: BrokerAddress, above: Layer): Endpoint {
  const { username, password } = address;
  return { ...merge(merge(below, layerOf({ username, password })), above), address };
}

function finish(endpoint: Endpoint): Endpoint {
  refuseUnusedTls(endpoint);
  return withoutBlankLogin(endpoint);
}

/** An empty variable or form field means no login. A broker would take it for a user whose name is ''. */
function withoutBlankLogin(endpoint: Endpoint): Endpoint {
  if (endpoint.username?.trim() || endpoint.password?.length) return endpoint;
  return { ...endpoint, username: undefined, password: undefined };
}

function merge(below: Layer, above: Layer): Layer {
  return {
    username: above.username ?? below.username,
    password: above.password ?? below.password,
    tls: above.tls ? { ...below.tls, ...above.tls } : below.tls,
    headers: above.headers ? { ...below.headers, ...above.headers } : below.headers,
    will: above.will ?? below.will,
    birth: above.birth ?? below.birth,
    userProperties: above.userProperties ?? below.userProperties,
  };
}

function layerOf(options: LayerFields): Layer {
  return {
    username: check.text(options.username, 'username'),
    password: check.shortBytes(options.password, 'password'),
    tls: options.tls === undefined ? undefined : tlsOf(options.tls),
    headers: options.headers === undefined ? undefined : headersOf(options.headers),
    will: willOf(options.will),
    birth: birthOf(options.birth, systemClock),
    userProperties: check.userProperties(options.userProperties, 'userProperties'),
  };
}
