import { ignore } from '../../base/abort.js';
import { MessageList, seqOf, type OutboundMessage } from './message.js';
import type { HeldMessages, Queue } from './queue.js';
import type { Settlement } from './settlement.js';

/** The queue of a client without a store. */
export class MemoryQueue implements Queue {
  readonly ready = new MessageList();
  readonly isAccepting = true;
  readonly remove = ignore;
  readonly refill = ignore;

  constructor(private readonly settlement: Settlement) {}

  get next(): OutboundMessage | undefined {
    return this.ready.first;
  }

  get oldest(): OutboundMessage | undefined {
    return this.ready.first;
  }

  get firstSeq(): number {
    return this.ready.firstSeq;
  }

  add(message: OutboundMessage): void {
    this.ready.push(message);
    this.settlement.queued(message);
  }

  hold(): HeldMessages {
    return new HeldInMemory();
  }

  messages(): OutboundMessage[] {
    return this.ready.toArray();
  }
}

class HeldInMemory extends MessageList implements HeldMessages {
  readonly inMemory = this;
  readonly fetch = ignore;
  readonly end = ignore;

  add(message: OutboundMessage): void {
    this.insert(message, seqOf);
  }
}
