/**
 * Messages sort first, by number, and what every commit rewrites sorts after them. So LevelDB finds new messages next
 * to the keys that change, and has no reason to rewrite the old ones.
 */

export interface KeyRange {
  readonly gte: string;
  readonly lte: string;
}

const DIGITS = 16;

export function messageKey(seq: number): string {
  return 'queue!' + String(seq).padStart(DIGITS, '0');
}

/** Slots 0 and 1 hold the checkpoint, twice. The deltas since then follow. */
export function ledgerKey(slot: number): string {
  return 'state!' + String(slot).padStart(DIGITS, '0');
}

/** The checkpoint's second copy. It is deleted with messages whose removal there is no room to note in the ledger. */
export const UP_TO_DATE_KEY = ledgerKey(1);

export const IDENTITY_KEY = 'store';

export const MESSAGE_KEYS: KeyRange = { gte: messageKey(0), lte: messageKey(Number.MAX_SAFE_INTEGER) };
export const LEDGER_KEYS: KeyRange = { gte: ledgerKey(0), lte: ledgerKey(Number.MAX_SAFE_INTEGER) };
