import { expect, test } from '@jest/globals';
import { advance, connected, useVirtualTime } from '../support/scripted-broker.js';
import { publishAll, range } from './script.js';

useVirtualTime();

test.each([
  [undefined, 2],
  [false, 1],
])(
  'with beforeConnect and renewCredentials %s, three refusals make %i connections',
  async (renewCredentials, links) => {
    const { broker, client, link } = await connected({ beforeConnect() {}, reconnect: { renewCredentials } });
    await publishAll(client, range(3));
    await link.send(...link.take().map(({ packetId }) => ({ type: 'puback', packetId, reasonCode: 0x87 })));
    await advance(2_000);
    expect(broker.links).toHaveLength(links);
  },
);
