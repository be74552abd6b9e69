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
  const handle = (entry: InboxEntry): Promise<void> => run.handle(messageFor(run.host, entry), [entry]);
  while (!run.isStopped) await (run.host.pace.rest() ?? withNext(run, handle));
}

async function concurrently(run: Run<Message>, { concurrency, key }: ForEachCall): Promise<void> {
  const { host } = run;
  const keyed = key && new KeyedReader(run, key);
  const handlers = { running: 0, ended: ignore };
  const oneEnds = (): Promise<void> => new Promise((resolve) => (handlers.ended = resolve));
  const start = async (task: () => Promise<void>): Promise<void> => {
    handlers.running++;
    await task();
    handlers.running--;
    handlers.ended();
  };
  const startWith = (entry: InboxEntry): undefined => void start(() => run.handle(messageFor(host, entry), [entry]));
  const startNext = (): Promise<void> | undefined => {
    if (!keyed) return withNext(run, startWith);
    const task = keyed.nextTask();
    return task ? void start(task) : run.change();
  };
  while (!run.isStopped) {
    // Stopping would cut retries short, so at the stream's end the handlers finish first.
    const wait = handlers.running >= (run.isDry ? 1 : concurrency) ? oneEnds() : (host.pace.rest() ?? startNext());
    if (wait) await wait;
  }
  while (handlers.running > 0) await oneEnds();
}

/** A function that waits keeps its variables, so the entry stays in this one: an idle reader must hold no payload. */
function withNext(run: Run<Message>, use: (entry: InboxEntry) => Promise<void> | undefined): Promise<void> | undefined {
  const entry = run.host.inbox.take(run.stream);
  return entry ? use(entry) : next(run).then((given) => given && use(given));
}

/** Resolves with nothing once the run has stopped, or the stream has ended. */
function next(run: Run<Message>): Promise<InboxEntry | undefined> {
  const { inbox } = run.host;
  run.stopIfDry();
  return run.wait((give) => {
    // The client's stream does not end with a subscription that it stands for, though its reader hears of the refusal.
    const slot = inbox.wait(run.stream, { give, end: (error) => (run.stream.ending ? give() : run.stop(error)) });
    return () => inbox.stopWaiting(slot);
  });
}
