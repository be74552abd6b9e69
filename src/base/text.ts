/** Text from a broker, a payload, a file or a caller must not be able to forge a line, steer a terminal or flood a log. */

/** C0, DEL and C1, lone surrogates, the line and paragraph separators, and the controls of writing direction. */
const UNSAFE = /[\p{Cc}\p{Cs}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;
/** A key lands in a message when it is given in place of its path. It may have been cut short by then. */
const PRIVATE_KEY = /-BEGIN [A-Z ]{0,16}PRIVATE KEY-[^"]*?(?:-END [A-Z ]*-|(?=")|$)/g;
const LONG_WORD = /[^ ]{257,}/g;
const MOST_QUOTED = 100;
const MOST_CHARACTERS = 4000;

/** Writes each unsafe character as JSON would escape it. So JSON stays JSON, and reads back the same. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (unsafe) =>
    unsafe === '\n' ? '\\n' : `\\u${unsafe.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The start of an input, in quotes, to name it by. */
export function quoted(text: string): string {
  return loggable(JSON.stringify(text.length > MOST_QUOTED ? `${text.slice(0, MOST_QUOTED)}…` : text));
}

/** A value for a log: printable, with no private key, and without its middle if it is very long. */
export function loggable(text: string): string {
  return printable(withoutMiddle(text.replace(PRIVATE_KEY, '-(a private key)-'), MOST_CHARACTERS));
}

/** A message for people. An input that stands in it as one long word is cut too, and the advice after it stays. */
export function sentence(text: string): string {
  return loggable(text.trimEnd()).replace(LONG_WORD, (word) => printable(withoutMiddle(word, MOST_QUOTED)));
}

function withoutMiddle(text: string, most: number): string {
  return text.length > most ? `${text.slice(0, most * 0.75 - 1)}…${text.slice(-most / 4)}` : text;
}
