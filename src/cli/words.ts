/** The library's messages name its options, and here the reader has flags. `advice.ts` does the same for whole sentences of advice. */
const FLAGS: readonly (readonly [RegExp, string])[] = [
  [/\btls\.ca\b/g, '--cafile'],
  [/\btls\.cert\b/g, '--cert'],
  [/\btls\.key\b/g, '--key'],
  [/Pass a user name or password through encodeURIComponent\(\).*/, 'Percent-encode it, or use -u and -P'],
  [/; settings go in the options/, '; a topic goes after -t'],
  [/\bpass its URL as the proxy option\b/g, 'give its URL to --proxy'],
  [/\b(leave) proxy out\b/gi, '$1 --proxy out'],
  [/\bretainAsPublished\b/g, '--retain-as-published'],
  [/\bwill\.(topic|payload)\b/g, '--will-$1'],
  // Commander puts its guess on a line of its own.
  [/\n(?=\(Did you mean )/, ' '],
];

export function inFlags(message: string): string {
  return FLAGS.reduce((text, [option, flag]) => text.replace(option, flag), message);
}

export function numeral(value: number): string {
  return String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ',');
}

/** Makes a function that says how fast a count has grown since its last call, as in `1,200/s`. */
export function rateMeter(): (count: number) => string {
  let last = { count: 0, at: performance.now() };
  return (count) => {
    const before = last;
    last = { count, at: performance.now() };
    return `${numeral(((count - before.count) * 1000) / (last.at - before.at))}/s`;
  };
}

export function counted(count: number, noun: string): string {
  return `${numeral(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function size(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  if (power === 0) return counted(bytes, 'byte');
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['KiB', 'MiB', 'GiB'][power - 1]}`;
}

const PREVIEW_BYTES = 40;

/** Enough of a payload to recognise it by. */
export function preview(payload: Uint8Array): string {
  const isWhole = payload.length <= PREVIEW_BYTES;
  try {
    const decoder = new TextDecoder('utf-8', { fatal: true });
    const text = JSON.stringify(decoder.decode(payload.subarray(0, PREVIEW_BYTES), { stream: !isWhole }));
    return isWhole ? text : `${text}... (${size(payload.length)})`;
  } catch {
    return `(binary, ${size(payload.length)})`;
  }
}
