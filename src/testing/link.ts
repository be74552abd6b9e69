import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';

export interface LinkListener {
  data(chunk: Uint8Array): void;
  /** The peer has hung up, or the link has failed with `problem`. It may be called more than once. */
  ended(problem?: string): void;
}

/** A stream of bytes to one client, whatever carries it. */
export interface Link {
  listen(listener: LinkListener): void;
  /** Calls `done` once the system has taken the bytes, or the link has failed. */
  write(chunks: Uint8Array[], done: () => void): void;
  pause(): void;
  resume(): void;
  /** Hangs up after what was written. */
  end(): void;
  destroy(): void;
}

export function socketLink(socket: Socket): Link {
  return {
    listen(listener) {
      socket.on('data', (chunk) => listener.data(chunk));
      socket.on('error', (error) => listener.ended(error.message));
      socket.on('end', () => listener.ended());
      socket.on('close', () => listener.ended());
    },
    write(chunks, done) {
      socket.cork();
      chunks.forEach((chunk, index) => socket.write(chunk, index === chunks.length - 1 ? done : undefined));
      socket.uncork();
    },
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    end: () => socket.end(),
    destroy: () => socket.destroy(),
  };
}

export function webSocketLink(socket: WebSocket): Link {
  return {
    listen(listener) {
      socket.on('message', (data, isBinary) => {
        if (isBinary) listener.data(data as Buffer);
        else listener.ended('it sent a text frame, and MQTT travels in binary ones'); // [MQTT-6.0.0-1]
      });
      socket.on('ping', (data) => {
        if (socket.bufferedAmount === 0) socket.pong(data);
      });
      socket.on('error', (error) => listener.ended(error.message));
      socket.on('close', () => listener.ended());
    },
    write: (chunks, done) => socket.send(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks), done),
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    end: () => socket.close(1000),
    destroy: () => socket.terminate(),
  };
}
