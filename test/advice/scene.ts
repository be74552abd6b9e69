/** A fault, the advice that it must draw, and what a reader of that advice then does. */
import type { Socket } from 'node:net';

type Far = (socket: Socket) => void;
type Given<T> = T | ((port: number, error: string) => T | Promise<T>);

export interface Setting {
  /** What answers on the port. By default, a broker that takes everything. */
  far?: Far;
  /** `PORT` stands for the port. */
  url?: string;
  options?: object;
  publish?: object;
  /** The same for the command. A word that starts with `--tls-` is one of Node's flags. */
  flags?: string;
}

export interface Scene {
  name: string;
  /** Names in the tables. The error must hold each. */
  advice: string[];
  /** Words that the error must hold as well. */
  says?: RegExp;
  /** Advice that is already so, or beside the point. */
  never?: string[];
  fault: Given<Setting>;
  /** What changes. Options are merged by name, and the rest is replaced. */
  cure: Given<Setting>;
  /** The command that plays it too. */
  command?: 'pub' | 'doctor';
  /** Whether only the command does. */
  commandOnly?: boolean;
  /** It waits for seconds and mocks nothing, so it is played beside the others that do. */
  waits?: boolean;
  needsOpenssl?: boolean;
}
