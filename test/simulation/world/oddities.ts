/** What a careless publisher or broker writes. No encoder makes it, so the bytes are changed afterwards. */
import { encodePacket } from '../../../src/wire/packet-buffer.js';

const PLACEHOLDER = 'ODD!';
/** Each takes the place of a content type that holds the placeholder, and is as long. */
const ODD_PROPERTIES = {
  format: [0x01, 2, 0x03, 0, 2, 0x6f, 0x6b],
  text: [0x03, 0, 4, 0xff, 0xfe, 0xc0, 0x80],
  'will delay': [0x18, 0, 0, 0, 5, 0x01, 0],
};

export function encodeOddly(packet, odd, version) {
  const bytes = Buffer.from(
    encodePacket({ ...packet, properties: { ...packet.properties, contentType: PLACEHOLDER } }, version),
  );
  if (odd === 'topic') bytes[bytes.indexOf(packet.topic) + packet.topic.length - 1] = 0xff;
  else if (version === 5) bytes.set(ODD_PROPERTIES[odd], bytes.indexOf(PLACEHOLDER) - 3);
  return bytes;
}

/** An answer with a stray flag, or a spare byte after its last field. */
export function encodeSloppily(packet, sloppiness, version) {
  const [header, length, ...body] = encodePacket(packet, version);
  if (sloppiness === 'flag') return Buffer.from([header | 2, length, ...body]);
  // Only on 3.1.1 does an acknowledgement have no optional field for the byte to be taken for.
  const hasLastField = version === 4 && packet.type !== 'suback';
  return Buffer.from(hasLastField ? [header, length + 1, ...body, 0] : [header, length, ...body]);
}
