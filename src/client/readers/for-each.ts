import { ignore } from '../../base/abort.js';
import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import type { ForEachCall } from '../checks/handling.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';
import { KeyedReader } from './keyed.js';
import { Run } from './run.js';

/** A message is taken only when a handler is free for it, so stopping strands none. */
export function forEach(host: ReaderHost, stream: Stream, call: ForEachCall): Promise<void> {
  const run = new Run(host, stream, call);
  return run.until(() => (call.concurrency === 1 ? oneByOne(run) : concurrently(run, call)));
}

async function oneByOne(run: Run<Message>): Promise<void> {
  const { host, stream } = run;
  while (!run.isStopped) {
    const entry = host.inbox.take(stream) ?? (await next(run));
    if (entry) await run.handle(messageFor(host, entry), [entry]);
  }
}

async function concurrently(run: Run<Message>, { concurrency, key }: ForEachCall): Promise<void> {
  const { host, stream } = run;
  const keyed = key && new KeyedReader(run, key);
  const handlers = { running: 0, ended: ignore };
  const oneEnds = (): Promise<void> => new Promise((resolve) => (handlers.ended = resolve));
  const start = async (task: () => Promise<void>): Promise<void> => {
    handlers.running++;
    await task();
    handlers.running--;
    handlers.ended();
  };
  while (!run.isStopped) {
    // Stopping would cut retries short, so at the stream's end the handlers finish first.
    if (handlers.running >= (run.isDry ? 1 : concurrency)) {
      await oneEnds();
    } else if (keyed) {
      const task = keyed.nextTask();
      if (task) void start(task);
      else await run.change();
    } else {
      const entry = host.inbox.take(stream) ?? (await next(run));
      if (entry) void start(() => run.handle(messageFor(host, entry), [entry]));
    }
  }
  while (handlers.running > 0) await oneEnds();
}

/** Resolves with nothing once the run has stopped, or the stream has ended. */
function next(run: Run<Message>): Promise<InboxEntry | undefined> {
  const { inbox } = run.host;
  run.stopIfDry();
  return run.wait((give) => {
    const slot = inbox.wait(run.stream, { give, end: () => give() });
    return () => inbox.stopWaiting(slot);
  });
}
