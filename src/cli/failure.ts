import { adviceInFlags } from './advice.js';

/** The status of `mosquitto_sub` when `-W` runs out, which scripts test for. */
export const TIMED_OUT = 27;

/** Ends a command with one line on stderr and a status other than 0. */
export class Failure extends Error {
  constructor(
    message: string,
    readonly status = 1,
  ) {
    super(message);
  }
}

const FILE_PROBLEMS: Partial<Record<string, string>> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
  ENOSPC: 'the disk is full',
  EFBIG: 'the file has reached its size limit',
};

export function codeOf(thrown: unknown): string {
  const code = (thrown as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** The library's advice is put in the command line's words. */
export function messageOf(thrown: unknown): string {
  return adviceInFlags(thrown instanceof Error ? thrown.message : String(thrown));
}

/** `action` is such as `read -f data.bin`. */
export function fileFailure(action: string, thrown: unknown): Failure {
  if (thrown instanceof Failure) return thrown;
  return new Failure(`cannot ${action}: ${FILE_PROBLEMS[codeOf(thrown)] ?? messageOf(thrown)}`);
}
