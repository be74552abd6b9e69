/** Every message of a run has a label of its own, such as `o7` or `i12`, at the start of its payload. */
const DOT = 0x2e;

export function payloadOf(label, size = 0) {
  return Buffer.from(`${label}.`.padEnd(size, label));
}

export function labelOf(payload) {
  return String.fromCharCode(...payload.subarray(0, Math.max(0, payload.indexOf(DOT))));
}
