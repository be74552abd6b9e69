/** Every message of a run has a label of its own, such as `o7` or `i12`. All but lookalikes have it in their payload. */
const DOT = 0x2e;

/** The label of the birth message, which is the same on each connection. */
export const BIRTH = 'birth';

export function payloadOf(label, size = 0) {
  return Buffer.from(`${label}.`.padEnd(size, label));
}

export function labelOf(payload) {
  return String.fromCharCode(...payload.subarray(0, Math.max(0, payload.indexOf(DOT))));
}
