import { invalid, wrong } from '../checks.js';
import { checkLevels, lengthProblem, textProblem } from './text.js';

/** A `{name}` or `{...name}` of a pattern. */
interface Parameter {
  /** The fixed text since the last parameter, with its slashes. */
  readonly before: string;
  readonly name: string;
  readonly isRest: boolean;
  /** What errors call it. */
  readonly label: string;
}

/** Turns parameters into a topic or a filter, and a topic into parameters. */
export class Pattern {
  readonly text: string;
  readonly #parameters: Parameter[] = [];
  /** The fixed text after the last parameter. */
  readonly #end: string;

  constructor(text: unknown) {
    if (typeof text !== 'string') throw wrong('the pattern', 'a string, such as "devices/{id}"', text);
    this.text = text;
    const problem = patternProblem(text);
    if (problem !== undefined) throw invalid(`the pattern "${text}" ${problem}`);
    let at = 0;
    for (const { 0: whole, 1: dots, 2: name, index } of text.matchAll(/\{(\.*)(.*?)\}/g)) {
      const label = `the parameter ${whole} of "${text}"`;
      this.#parameters.push({ before: text.slice(at, index), name, isRest: dots !== '', label });
      at = index + whole.length;
    }
    this.#end = text.slice(at);
  }

  name(params: unknown): string {
    return this.#fill(this.#valuesOf(params), []);
  }

  /** Only a parameter that is left out becomes a wildcard. A misspelt or undefined one would bring everyone's messages. */
  filter(params: unknown): string {
    const values = this.#valuesOf(params);
    const open = this.#parameters.filter(({ name }) => !(name in values));
    const stranger = Object.keys(values).find((key) => !this.#parameters.some(({ name }) => name === key));
    if (open.length > 0 && stranger !== undefined) {
      const names = this.#parameters.map(({ name }) => name).join(', ');
      throw invalid(`"${stranger}" is not one of the parameters of "${this.text}": they are ${names}`);
    }
    return this.#fill(values, open);
  }

  /** Takes exactly the topics that a broker sends for the filter, so that no subscription brings one that cannot be read. */
  match(topic: string): Record<string, string> | undefined {
    if (topic[0] === '$' && this.text[0] === '{') return undefined; // [MQTT-4.7.2-1]
    const params: Record<string, string> = {};
    let at = 0;
    for (const { before, name, isRest } of this.#parameters) {
      // `a/#` also takes `a`, which lacks the last slash.
      if (!topic.startsWith(before, at) && !(isRest && `${topic.slice(at)}/` === before)) return undefined;
      const start = at + before.length;
      at = isRest ? -1 : topic.indexOf('/', start);
      if (at < 0) at = topic.length;
      params[name] = topic.slice(start, at);
    }
    return at + this.#end.length === topic.length && topic.endsWith(this.#end) ? params : undefined;
  }

  #valuesOf(params: unknown = {}): Record<string, unknown> {
    if (Object.prototype.toString.call(params) === '[object Object]') return params as Record<string, unknown>;
    throw wrong(`the parameters of "${this.text}"`, 'an object with a property for each', params);
  }

  #fill(values: Record<string, unknown>, open: readonly Parameter[]): string {
    let text = '';
    for (const parameter of this.#parameters) {
      text += parameter.before;
      text += open.includes(parameter) ? (parameter.isRest ? '#' : '+') : valueOf(parameter, values);
    }
    text += this.#end;
    const problem = lengthProblem(text);
    if (problem !== undefined) throw invalid(`with these parameters, "${this.text}" ${problem}`);
    return text;
  }
}

function valueOf({ before, name, isRest, label }: Parameter, values: Record<string, unknown>): string {
  const value = values[name];
  checkLevels(value, label, isRest);
  if (before === '' && value[0] === '$') {
    throw invalid(
      `${label} starts the topic with $, and such topics are the broker's: escape it, as encodeURIComponent() does`,
    );
  }
  return value;
}

function patternProblem(text: string): string | undefined {
  if (text === '') return 'is empty: write it as in "devices/{id}"';
  if (/^\$share(\/|$)/.test(text))
    return "names a shared subscription: leave that out, and use a router's filters({ share })";
  if (/[+#]/.test(text)) return 'holds a wildcard: write {name} for +, and {...name} for #';
  const levels = text.split('/');
  const names = new Set<string>();
  for (const [index, level] of levels.entries()) {
    if (!/[{}]/.test(level)) continue;
    const name = /^\{(?:\.\.\.)?([\p{L}\p{M}\p{N}_$-]+)\}$/u.exec(level)?.[1];
    if (name === undefined) {
      return `has the level "${level}": a parameter is a whole level, as in {name}, and its name has letters, digits, _, $ and -`;
    }
    if (level[1] === '.' && index < levels.length - 1) return `goes on after ${level}, which must be the last level`;
    if (names.has(name)) return `has two parameters named ${name}: rename one`;
    if (name in Object.prototype) return `has a parameter named ${name}, which every object has already: rename it`;
    names.add(name);
  }
  return textProblem(text) ?? lengthProblem(text);
}
