import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { invalidArgument, messageOf, MqttError } from '../../base/error.js';
import { MAX_AUTH_FILE_BYTES, MiB } from '../bounds.js';
import type { Settings } from '../options.js';
import { withAuthFile, withoutAuthFile, type Authenticate } from './authenticate.js';
import { checkConfig } from './check-config.js';
import type { AuthConfig } from './config.js';
import { decode } from './decode.js';
import { parseJson } from './parse-json.js';

export async function loadAuth({ auth, tls }: Settings): Promise<Authenticate> {
  if (auth === undefined) return withoutAuthFile(tls?.ca !== undefined);
  try {
    return withAuthFile(typeof auth === 'string' ? parseAuthFile(await read(auth)) : checkConfig(auth));
  } catch (error) {
    const source = typeof auth === 'string' ? `auth file ${auth}` : 'auth';
    const cause = error instanceof MqttError ? undefined : error;
    throw new MqttError('invalid-argument', `${source}: ${messageOf(error)}`, { cause });
  }
}

/** Throws an `MqttError` that names the faulty line or entry. */
export function parseAuthFile(bytes: Uint8Array): Required<AuthConfig> {
  return checkConfig(parseJson(decode(bytes)));
}

async function read(path: string): Promise<Uint8Array> {
  const bytes = await buffer(createReadStream(path, { end: MAX_AUTH_FILE_BYTES }));
  if (bytes.length > MAX_AUTH_FILE_BYTES) throw invalidArgument(`it is larger than ${MAX_AUTH_FILE_BYTES / MiB} MiB`);
  return bytes;
}
