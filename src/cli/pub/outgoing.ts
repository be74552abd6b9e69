import type { QoS } from '../../index.js';
import type { Properties } from '../properties.js';

export interface Outgoing {
  topic: string;
  payload: Buffer;
  options: Properties & { qos: QoS; retain?: boolean | undefined };
  /** Its line in a recording. */
  line?: number;
}

/** What a source may ask of the run that reads it. */
export interface Sender {
  /** Counts a line as a message that has failed. */
  refuse(line: number, problem: string): void;
  /** Resolves when all that the source has given is delivered, or has failed. */
  flush(): Promise<void>;
}

export interface Source {
  /** The next batch is read only when it is asked for. */
  batches(sender: Sender): AsyncIterable<Outgoing[]> | Iterable<Outgoing[]>;
  /** What is left undone if the run ends before the last batch, as a clause. */
  rest(): string;
}
