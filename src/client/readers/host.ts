import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import type { ClientContext } from '../client-context.js';
import { ReceivedMessage, type Message, type MessageHost } from '../message.js';
import type { Pace } from './pace.js';

/** What every kind of reader needs. The kinds differ in when they acknowledge a message. */
export interface ReaderHost extends MessageHost {
  readonly context: ClientContext;
  readonly pace: Pace;
}

/** For an entry that has been handed over. `message` is the one that was made to look at it before, if any. */
export function messageFor(host: ReaderHost, entry: InboxEntry, message = peekAt(host, entry)): Message {
  host.context.observer?.consumed(message, filterOf(entry.owner));
  return message;
}

export function peekAt(host: MessageHost, entry: InboxEntry): Message {
  return new ReceivedMessage(host, entry.message.packet, entry);
}

export function filterOf({ memberships }: Stream): string | undefined {
  return memberships.size > 0 ? [...memberships.keys()].map(({ text }) => text).join(', ') : undefined;
}
