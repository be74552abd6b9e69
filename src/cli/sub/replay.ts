import type { Message } from '../../index.js';

/** How long after the last retained message the replay counts as over, as for `snapshot()`. */
const QUIET_MS = 250;

/**
 * For `--remove-retained --retained-only`: leaves out the removals that come back, and ends once one has and the replay is
 * quiet. The first cannot end it alone, since a broker such as aedes lets it overtake the rest of the replay.
 */
export async function* withoutEchoes(
  source: AsyncIterable<Message>,
  isEcho: (message: Message) => boolean,
): AsyncGenerator<Message, undefined> {
  const messages = source[Symbol.asyncIterator]();
  let quiet: NodeJS.Timeout | undefined;
  let endWait: ((nothing: undefined) => void) | undefined;
  for (;;) {
    const next = await new Promise<IteratorResult<Message> | undefined>((resolve, reject) => {
      endWait = resolve;
      messages.next().then(resolve, reject);
    });
    if (!next || next.done) return;
    if (isEcho(next.value)) {
      next.value.ack();
      quiet ??= setTimeout(() => endWait?.(undefined), QUIET_MS);
    } else {
      yield next.value;
      // This also restarts a timer that has run out while the output was slow.
      quiet?.refresh();
    }
  }
}
