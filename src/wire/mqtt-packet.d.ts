/** The writing half of mqtt-packet, which loads in a fraction of the time of the whole. */
declare module 'mqtt-packet/writeToStream.js' {
  interface Sink {
    write(chunk: string | Uint8Array): boolean;
    destroy(error: Error): void;
  }
  const writeToStream: {
    (packet: object, sink: Sink, options: { protocolVersion: 4 | 5 }): boolean;
    cacheNumbers: boolean;
  };
  export default writeToStream;
}

declare module 'mqtt-packet/numbers.js' {
  const numbers: { cache: Record<number, Uint8Array> };
  export default numbers;
}
