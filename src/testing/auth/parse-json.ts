/**
 * JSON in which `#` starts a comment. `JSON.parse` will not do for the whole text: its errors do not always say where,
 * they quote the text around the fault, which may be a password, and it lets a repeated key replace the first in silence.
 */
import { invalidArgument } from '../../base/error.js';
import { quoted } from '../../base/text.js';
import { LINE_BREAK } from './decode.js';

const MAX_DEPTH = 16;
const SPACE_OR_COMMENT = /\s+|#[^\r\n]*/y;
const STRING = /"[^"\\\r\n]*(?:\\[^\r\n][^"\\\r\n]*)*"/y;
const LITERAL = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;

const HINTS: Record<string, string | undefined> = {
  '/': ': comments start with #',
  "'": ': strings take straight double quotes',
  '“': ': strings take straight double quotes',
};

export function parseJson(text: string): unknown {
  return new Parser(text).document();
}

class Parser {
  #at = 0;

  constructor(private readonly text: string) {}

  document(): unknown {
    const value = this.#value(0);
    if (this.#peek() !== '') throw this.#expected('the end of the file');
    return value;
  }

  #value(depth: number): unknown {
    if (depth > MAX_DEPTH) throw this.#fault('lists and objects are nested too deeply');
    if (this.#take('{')) return this.#object(depth);
    if (this.#take('[')) return this.#items(']', () => this.#value(depth + 1));
    if (this.#peek() === '"') return this.#string();
    const literal = this.#match(LITERAL);
    if (literal === undefined) throw this.#expected('a value');
    return JSON.parse(literal);
  }

  #object(depth: number): object {
    const keys = new Set<string>();
    const entries = this.#items('}', (): [string, unknown] => {
      if (this.#peek() !== '"') throw this.#expected('a name in double quotes');
      const key = this.#string();
      if (keys.has(key)) throw this.#fault(`${quoted(key)} appears twice in one object`);
      keys.add(key);
      if (!this.#take(':')) throw this.#expected('a colon');
      return [key, this.#value(depth + 1)];
    });
    return Object.fromEntries(entries);
  }

  #items<T>(closer: string, readItem: () => T): T[] {
    const items: T[] = [];
    if (this.#take(closer)) return items;
    for (;;) {
      items.push(readItem());
      if (this.#take(closer)) return items;
      if (!this.#take(',')) throw this.#expected(`a comma or ${closer}`);
      const comma = this.#at;
      if (this.#peek() === closer) throw this.#fault(`a comma comes last before ${closer}: remove it`, comma);
    }
  }

  #string(): string {
    const literal = this.#match(STRING);
    if (literal === undefined) throw this.#fault('a string has no closing quote');
    try {
      return JSON.parse(literal) as string;
    } catch {
      throw this.#fault('a string holds a control character or a bad escape: write a backslash as \\\\');
    }
  }

  /** The next character that counts, or '' at the end. */
  #peek(): string {
    while (this.#match(SPACE_OR_COMMENT) !== undefined);
    return this.text.charAt(this.#at);
  }

  #take(symbol: string): boolean {
    if (this.#peek() !== symbol) return false;
    this.#at++;
    return true;
  }

  #match(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.#at;
    const found = pattern.exec(this.text)?.[0];
    this.#at += found?.length ?? 0;
    return found;
  }

  #expected(what: string): Error {
    const next = this.#peek();
    return this.#fault(`expected ${what}${next === '' ? ', but the file ends' : (HINTS[next] ?? '')}`);
  }

  #fault(problem: string, at: number = this.#at): Error {
    return invalidArgument(`line ${this.text.slice(0, at).split(LINE_BREAK).length}: ${problem}`);
  }
}
