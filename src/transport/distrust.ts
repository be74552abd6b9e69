/** Says why the broker's certificate is not trusted: which link of its chain is missing, or that `tls.ca` is damaged. */
import type { DetailedPeerCertificate } from 'node:tls';
import { advised } from '../base/advice.js';
import type { TlsOptions } from '../base/network-options.js';
import { NETWORK_ADVICE as ADVICE } from './advice.js';
import { authoritiesOf, DAMAGED } from './tls-files.js';

const UNTRUSTED = "the broker's certificate is not signed by a trusted authority";
const LONGEST_CHAIN = 10;

/** By OpenSSL's code. `issuer` names the authority at which the chain breaks off. */
const WORDS: Partial<Record<string, (issuer: string, hasCa: boolean) => string>> = {
  DEPTH_ZERO_SELF_SIGNED_CERT: (_, hasCa) =>
    advised("the broker's certificate is self-signed", hasCa ? ADVICE.addToCa : ADVICE.trustItself),
  UNABLE_TO_GET_ISSUER_CERT: (issuer, hasCa) =>
    hasCa
      ? advised(
          `tls.ca holds an intermediate certificate of the broker's chain, but not its root, ${issuer}`,
          ADVICE.addToCa,
        )
      : missingRoot(issuer, hasCa),
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: (issuer, hasCa) =>
    advised(
      `${UNTRUSTED}, or an intermediate certificate is missing: the broker sent only its own, which ${issuer} issued`,
      hasCa ? ADVICE.addToCa : ADVICE.trustRoot,
      ADVICE.sendChain,
    ),
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: missingRoot,
  SELF_SIGNED_CERT_IN_CHAIN: missingRoot,
  CERT_SIGNATURE_FAILURE: (_, hasCa) =>
    advised(`${UNTRUSTED}: one has the right name, but another key`, hasCa ? ADVICE.presentCa : ADVICE.trustRoot),
};

function missingRoot(issuer: string, hasCa: boolean): string {
  return advised(`${UNTRUSTED}: its chain leads to ${issuer}`, hasCa ? ADVICE.addToCa : ADVICE.trustRoot);
}

/** Undefined if the code is not about trust. */
export async function distrustInWords(
  code: string,
  presented: DetailedPeerCertificate | undefined,
  options: TlsOptions,
): Promise<string | undefined> {
  const words = WORDS[code];
  if (!words) return undefined;
  if (await hasDamagedAuthority(options)) return `tls.ca holds a damaged certificate: ${DAMAGED}`;
  return words(lastIssuer(presented), Boolean(options.ca));
}

async function hasDamagedAuthority(options: TlsOptions): Promise<boolean> {
  const { blocks, damaged } = authoritiesOf(options);
  const { X509Certificate } = await import('node:crypto');
  try {
    // Reading a certificate or its key throws if a character of it has changed.
    return damaged > 0 || blocks.some((block) => new X509Certificate(block).publicKey.type !== 'public');
  } catch {
    return true;
  }
}

/** Node leaves out whatever a certificate does not have, and links a root to itself. */
function lastIssuer(presented: Partial<DetailedPeerCertificate> | undefined): string {
  let last = presented;
  for (let depth = 0; last?.issuerCertificate && depth < LONGEST_CHAIN; depth++) last = last.issuerCertificate;
  const { CN, O } = (last?.issuer ?? {}) as { CN?: unknown; O?: unknown };
  const name = [CN, O].flat().find((each) => typeof each === 'string');
  return name === undefined ? 'an authority with no name' : JSON.stringify(name.slice(0, 100));
}
