/** What differs between MQTT 5 and 3.1.1, but for the bytes. Past the handshake, the client sees only limits and abilities. */
import { ADVICE } from '../../base/advice.js';
import { RecentSet } from '../../base/recent-set.js';
import type { Abilities } from '../../session/context.js';
import { PacketError } from '../../wire/packet-error.js';
import type { ProtocolVersion } from '../../wire/packets.js';
import { optionsOfMqtt5 } from '../../wire/properties.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import { Failure } from '../failure.js';
import type { Endpoint, Settings } from '../settings.js';

export const MOST_REMEMBERED_BROKERS = 256;

export const ABILITIES: Record<ProtocolVersion, Abilities> = {
  5: { properties: true, subscriptionOptions: true, sessionExpiry: true, receiveMaximum: true },
  4: { properties: false, subscriptionOptions: false, sessionExpiry: false, receiveMaximum: false },
};

/** Which version to try first on each broker, and whether to try the other. */
export class Versions {
  /** The brokers that are tried with 3.1.1 first. */
  readonly #old = new RecentSet<string>(MOST_REMEMBERED_BROKERS);

  constructor(private readonly settings: Pick<Settings, 'protocolVersion' | 'authenticator'>) {}

  firstFor(broker: string): ProtocolVersion {
    const { protocolVersion } = this.settings;
    if (protocolVersion !== 'auto') return protocolVersion;
    return this.#old.has(broker) ? 4 : 5;
  }

  /** Only a broker's own word counts. A bare close may be an attacker's, and 3.1.1 would leave out the authenticator. */
  mayTryOther(thrown: unknown): boolean {
    const refusal = thrown instanceof Failure ? thrown.error : thrown instanceof PacketError ? thrown : undefined;
    const { protocolVersion, authenticator } = this.settings;
    return (
      refusal?.reasonCode === ReasonCode.UnsupportedProtocolVersion && protocolVersion === 'auto' && !authenticator
    );
  }

  /** The broker has accepted this version, or refused the other. */
  prefer(broker: string, version: ProtocolVersion): void {
    if (version === 4) this.#old.add(broker);
    else this.#old.delete(broker);
  }
}

/** Says which options of the connection this version would have to leave out, if any. */
export function connectObstacle(
  version: ProtocolVersion,
  { authenticator }: Pick<Settings, 'authenticator'>,
  { will, userProperties }: Endpoint,
): string | undefined {
  if (version === 5) return undefined;
  const names = will ? optionsOfMqtt5(will.properties).map((name) => `will.${name}`) : [];
  if (userProperties?.length) names.push('userProperties');
  if (authenticator) names.push('authenticator');
  return names.length > 0 ? `MQTT 3.1.1 has no ${names.join(' or ')}: ${ADVICE.withoutMqtt5}` : undefined;
}
