/** What text may stand in a topic. The `…Problem` functions return the end of a sentence, or undefined if nothing is wrong. */
import { invalid, wrong } from '../checks.js';

const MOST_BYTES = 65_535;

/** Brokers close the link for control characters, lone surrogates and Unicode's non-characters. */
export function textProblem(text: string): string | undefined {
  const code = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u.exec(text)?.[0].codePointAt(0);
  if (code === undefined) return undefined;
  return `holds U+${code.toString(16).toUpperCase().padStart(4, '0')}, which MQTT forbids in a topic`;
}

export function lengthProblem(text: string): string | undefined {
  const bytes = text.length * 3 > MOST_BYTES ? new TextEncoder().encode(text).length : 0;
  return bytes > MOST_BYTES ? `is ${bytes} bytes long, and MQTT allows at most 65,535` : undefined;
}

/** Checks that `value` is one level, or with `isRest` one or more, and no wildcard. */
export function checkLevels(value: unknown, name: string, isRest: boolean): asserts value is string {
  if (typeof value !== 'string') throw wrong(name, 'a string', value);
  const problem = levelsProblem(value, isRest);
  if (problem !== undefined) throw invalid(`${name} ${problem}`);
}

function levelsProblem(value: string, isRest: boolean): string | undefined {
  if (value === '') return 'is empty: give it at least one character';
  const symbol = (isRest ? /[+#]/ : /[+#/]/).exec(value)?.[0];
  if (symbol !== undefined) {
    const effect = symbol === '/' ? 'add a level' : 'be a wildcard';
    return `holds a ${symbol}, which would ${effect}: escape it, as encodeURIComponent() does`;
  }
  if (isRest && /^\/|\/\/|\/$/.test(value)) return 'has an empty level: write it as in "a/b"';
  return textProblem(value);
}
