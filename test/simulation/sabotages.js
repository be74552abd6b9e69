/** Ways to break a copy of the client, to show that the simulation notices. Each is one edit, made while bundling. */
export const SABOTAGES = [
  {
    name: 'a forgotten resend',
    file: 'src/session/outbound/window.ts',
    from: 'this.#due.merge(this.#sent.toArray(), seqOf);',
    to: 'if (this.#sent.last) this.#sent.remove(this.#sent.last); $&',
  },
  {
    name: 'an ack before the handler has run',
    file: 'src/client/for-each.ts',
    from: 'await handler(',
    to: "if (parcel.owner.ack === 'auto') host.inbox.finish(parcel); $&",
  },
  {
    name: 'a packet id reused while it is held',
    file: 'src/session/packet-ids.ts',
    from: 'while (this.#holders.has(this.#last))',
    to: 'while (false)',
  },
  {
    name: 'one message past Receive Maximum',
    file: 'src/session/outbound/window.ts',
    from: 'this.#sent.size >= receiveMaximum',
    to: 'this.#sent.size > receiveMaximum',
  },
  {
    name: 'PUBREL before the store knows of it',
    file: 'src/session/outbound/window.ts',
    from: "released: reached === 'released'",
    to: 'released: false',
  },
  {
    name: 'inbound QoS 2 ids forgotten in a restart',
    file: 'src/session/inbound/receipts.ts',
    from: 'new Map(received)',
    to: 'new Map()',
  },
  {
    name: 'no resubscription after a lost CONNACK',
    file: 'src/session/session.ts',
    from: 'this.#doubtful = true',
    to: 'this.#doubtful = false',
  },
  {
    name: 'an inbox with no true bound',
    file: 'src/session/inbound/room.ts',
    from: 'this.#overflow.size < this.settings.receiveMaximum',
    to: 'true',
  },
  {
    name: 'a loss that is not reported',
    file: 'src/client/reporter.ts',
    from: "this.emit('dropped',",
    to: 'void (',
  },
  {
    name: 'a timer left behind by close()',
    file: 'src/base/stall-watch.ts',
    from: 'this.#alarm.clear();',
    to: '',
  },
];
