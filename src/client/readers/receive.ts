import { abortable } from '../../base/abort.js';
import type { MqttError } from '../../base/error.js';
import { Slot } from '../../base/list.js';
import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import { signalOf } from '../checks/names.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';

/** One message, which is acknowledged as it is handed over. */
export async function receive(host: ReaderHost, stream: Stream, options: unknown): Promise<Message> {
  const { inbox, context, pace } = host;
  const signal = signalOf(options, 'receive');
  if (!signal?.aborted) inbox.startReading(stream);
  for (let rest = pace.rest(); rest; rest = pace.rest()) await rest;
  return abortable(signal, context.aborted('receive'), ({ resolve, reject }) => {
    const give = (entry: InboxEntry): void => {
      if (entry.owner.ack === 'auto') inbox.acknowledge(entry);
      resolve(messageFor(host, entry));
    };
    const end = (error: MqttError | undefined): void => {
      const why = inbox.isClosed ? 'the client is closed' : 'the subscription has ended';
      reject(error ?? context.explain('closed', `receive failed: ${why}`));
    };
    const entry = inbox.take(stream);
    if (entry) give(entry);
    const slot = entry ? undefined : inbox.wait(stream, new Slot({ give, end }));
    return slot && (() => inbox.stopWaiting(slot));
  });
}
