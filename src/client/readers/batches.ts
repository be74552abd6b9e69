import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import type { BatchCall } from '../checks/handling.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';
import { Run } from './run.js';
import { SendingLimit } from './sending-limit.js';

/** A batch gathers in the stream, where it counts against the inbox, and is taken only when it is complete. */
export function forEachBatch(host: ReaderHost, stream: Stream, call: BatchCall): Promise<void> {
  const run = new Run(host, stream, call);
  const limit = new SendingLimit(host.context.clock);
  // QoS 0 messages give up their room to new ones while they are handled, so a failed batch would grow with each try.
  const most = Math.min(call.maxMessages, host.context.settings.inbox.maxMessages);
  stream.capacity = most;
  // Apart from the loop, which would keep the last batch while it waits.
  const handleBatch = async (): Promise<void> => {
    const entries: InboxEntry[] = [];
    for (let entry; entries.length < most && (entry = host.inbox.take(stream));) entries.push(entry);
    // Another reader may have been quicker.
    if (entries.length === 0) return;
    const messages = entries.map((entry) => messageFor(run.host, entry));
    await run.handle(messages, entries);
    limit.acknowledged(host.inbox.unacknowledged.size);
  };
  return run.until(async () => {
    for (let takenAt = Infinity; ;) {
      for (let rest = host.pace.rest(); rest; rest = host.pace.rest()) await rest;
      await gather(run, call, limit, takenAt);
      if (run.isStopped) return;
      takenAt = host.context.clock.now();
      await handleBatch();
    }
  });
}

/** Messages have no time stamps, so those that are waiting already count from `takenAt`, when the last batch began. */
async function gather(
  run: Run<Message[]>,
  { maxMessages, maxWaitMs }: BatchCall,
  limit: SendingLimit,
  takenAt: number,
): Promise<void> {
  const { stream, host } = run;
  const { inbox, context } = host;
  let deadline = takenAt + maxWaitMs;
  while (!run.isStopped) {
    const { size } = stream.waiting;
    const now = context.clock.now();
    const nothingMoreAt = limit.observe(inbox.unacknowledged.size, now);
    deadline = size === 0 ? Infinity : Math.min(deadline, now + maxWaitMs);
    const isEnding = stream.ending !== undefined || stream.isDraining;
    if (size >= maxMessages || (size > 0 && (inbox.budget.isFull || isEnding || now >= nothingMoreAt))) return;
    if (now >= deadline) {
      limit.waitedInVain();
      return;
    }
    await run.change(size === 0 ? Infinity : Math.min(deadline, nothingMoreAt));
  }
}
