import type { TransportTarget } from './transport.js';

const PROXY_VARIABLES = ['https_proxy', 'http_proxy', 'all_proxy'].flatMap((name) => [name.toUpperCase(), name]);

/** A sentence for a broker that was not reached, if the environment suggests that only a proxy can reach it. */
export function proxyAdvice({ address, dial }: Pick<TransportTarget, 'address' | 'dial'>): string | undefined {
  if (dial || address.scheme === 'unix') return undefined;
  // Only the name is shown: the value may hold a password.
  const name = PROXY_VARIABLES.find((each) => variable(each) !== '');
  if (name === undefined || isExempt(address.host)) return undefined;
  return `${name} is set, but proxy variables are not read: to go through a proxy, pass its URL as the proxy option`;
}

function isExempt(host: string): boolean {
  const entries = `${variable('NO_PROXY')},${variable('no_proxy')}`.toLowerCase().split(/[\s,]+/);
  return entries.some((entry) => entry === '*' || `.${host}`.endsWith(`.${entry.replace(/^\*?\./, '')}`));
}

function variable(name: string): string {
  try {
    return process.env[name]?.trim() ?? '';
  } catch {
    return ''; // Deno throws when it may not read the environment.
  }
}
