/** The build puts this in wherever the client names Node's global. */
type Buffer = import('./buffer.js').Buffer;
declare const Buffer: typeof import('./buffer.js').Buffer;
