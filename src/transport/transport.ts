import type { BrokerAddress } from '../base/broker-url.js';
import type { Dial, TlsOptions } from '../base/network-options.js';
import type { ProxyAddress } from '../base/proxy-url.js';

export interface TransportListener {
  /**
   * The chunk is the listener's to keep, unless it `isLent`: then it is overwritten once this returns. Its edges mean
   * nothing. An empty one is a sign of life: part of a WebSocket frame has come.
   */
  data(chunk: Uint8Array, isLent?: boolean): void;
  /**
   * The link has room again, after a `write` that returned false. In Node, all that was written has left the process.
   * TLS completes no write at once, so there a drain in the same turn of the event loop says nothing about the peer.
   */
  drain(): void;
  /** Called once, however the link ends, unless `destroy` ended it. `error` says why in words. */
  close(error: Error | undefined): void;
}

/** One open link that carries bytes both ways. No method throws, and none calls the listener before it returns. */
export interface Transport {
  /** False in browsers, where `pause` does nothing. */
  readonly canPause: boolean;
  /** Nothing is reported before this call, and nothing that happened earlier is missed. */
  listen(listener: TransportListener): void;
  /** Returns false when the link is backed up: wait for `drain`. The bytes must not change afterwards. */
  write(bytes: Uint8Array): boolean;
  pause(): void;
  resume(): void;
  /** Sends what was written, then closes the way TCP, TLS and WebSocket want. `close` follows when the peer has too. */
  end(): void;
  /** Ends the link at once. It leaves no socket or timer, and the listener hears nothing more. */
  destroy(): void;
}

export type Step = 'dns' | 'tcp' | 'proxy' | 'tls' | 'websocket';

export interface TransportTarget {
  readonly address: BrokerAddress;
  readonly tls: TlsOptions | undefined;
  readonly headers: Record<string, string> | undefined;
  readonly dial: Dial | undefined;
  readonly proxy?: ProxyAddress | undefined;
  /** The most that the broker may send ahead of our acknowledgements. Undefined if it cannot be told a limit. */
  readonly windowBytes?: number | undefined;
  /** Aborting it before the link is open rejects the opening and leaves nothing behind. Later it says that the attempt has failed. */
  readonly signal: AbortSignal;
  /** A step begins. The last one begun is where a silent broker stalled. */
  onStep(step: Step): void;
  /** A step has succeeded, with an outcome such as the addresses found or the TLS version. */
  onStepDone(step: Step, outcome: string): void;
}

/** `'visible'`: the page is shown again, perhaps after the machine has slept. */
export type NetworkChange = 'online' | 'offline' | 'visible';

/** All that differs between Node and browsers. */
export interface Platform {
  /** Rejects with an Error whose message gives the cause in words, and its likely cure. */
  open(target: TransportTarget): Promise<Transport>;
  /** Why this platform cannot use these, if it cannot. */
  unsupported(target: Pick<TransportTarget, 'address' | 'tls' | 'headers' | 'dial' | 'proxy'>): string | undefined;
  /** A sentence to add when the name, the TCP connect or the proxy's tunnel gets no answer in time, if there is one. */
  unreachedAdvice?(target: Pick<TransportTarget, 'address' | 'dial' | 'proxy'>, step: string): string | undefined;
  /** A sentence to add when CONNECT gets no answer, if the port may expect another scheme. */
  schemeAdvice?(address: BrokerAddress): string | undefined;
  /** Names the protocol that these first bytes of an answer belong to, if another scheme would speak it. */
  otherProtocol?(start: string): string | undefined;
  /** Calls back when the current burst of work is over, promise reactions included, and before any timer. */
  afterTick(callback: () => void): void;
  /** Calls back after `delayMs`. Returns a function that cancels. */
  after(delayMs: number, callback: () => void): () => void;
  /** Calls back once pending input and timers have had their turn. Returns a function that cancels. */
  afterInput(callback: () => void): () => void;
  /** Calls back whenever an open link may have died unseen, or a new one may now succeed. Returns a function that stops it. */
  watchNetwork(callback: (change: NetworkChange) => void): () => void;
  /** Whether the machine says that it has no network. */
  isOffline(): boolean;
}
