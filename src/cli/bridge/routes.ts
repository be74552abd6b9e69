/** Turns `--out`, `--in` and `--prefix` into the options of the two bridges. */
import type { BridgeOptions } from '../../index.js';
import { Failure } from '../failure.js';
import type { BridgeFlags } from './flags.js';

const MOST_TOPIC_BYTES = 65_535;

export interface Routes {
  readonly out: BridgeOptions | undefined;
  readonly in: BridgeOptions | undefined;
}

/** `leftOut` hears of a topic that has no name on the other side. Any publisher could send one, so it must not end the command. */
export function routesOf(flags: BridgeFlags, leftOut: (topic: string, why: string) => void): Routes {
  const { prefix = '' } = flags;
  if (!flags.out && !flags.in)
    throw new Failure("bridge needs something to carry, as in --out 'sensors/#' or --in 'commands/#'");
  if (/[+#]/.test(prefix)) throw new Failure('--prefix is part of each topic, so it cannot hold + or #');
  if (/\p{Cc}/u.test(prefix)) throw new Failure('--prefix holds a control character, which MQTT forbids');
  if (prefix !== '' && !prefix.endsWith('/')) throw new Failure(`--prefix must end with a slash, as in ${prefix}/`);
  const room = MOST_TOPIC_BYTES - Buffer.byteLength(prefix);

  const addPrefix = (name: string): string | undefined => {
    if (name.length * 3 <= room || Buffer.byteLength(name) <= room) return prefix + name;
    leftOut(name, 'with the prefix, its topic would be too long');
    return undefined;
  };
  // "site-7/#" also matches "site-7" and "site-7/". And RabbitMQ delivers "site.7/a" as "site/7/a".
  const spellings = [prefix, prefix.replaceAll('.', '/')];
  const removePrefix = (name: string): string | undefined => {
    if (name.length > prefix.length && spellings.some((one) => name.startsWith(one))) return name.slice(prefix.length);
    leftOut(name, 'without the prefix, it has no topic');
    return undefined;
  };
  return {
    out: flags.out && { filters: flags.out, topic: addPrefix },
    in: flags.in && { filters: flags.in.map((filter) => underPrefix(filter, prefix)), topic: removePrefix },
  };
}

/** A filter may be given as either broker sees it. */
function underPrefix(filter: string, prefix: string): string {
  const share = /^\$share\/[^/]*\//.exec(filter)?.[0] ?? '';
  const pattern = filter.slice(share.length);
  return pattern.startsWith(prefix) ? filter : share + prefix + pattern;
}
