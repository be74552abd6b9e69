import net from 'node:net';
import { ignore, unlessAborted } from '../base/abort.js';
import { hostAndPort, type BrokerAddress } from '../base/broker-url.js';
import { AddressOrder } from './address-order.js';
import { codeOf, explained, inWords } from './network-errors.js';
import { abortError, runStep } from './step.js';
import type { TransportTarget } from './transport.js';

/** How long an address has to itself before the next one is tried beside it (RFC 8305). */
const HEAD_START_MS = 250;

interface Failure {
  readonly endpoint: string;
  readonly error: Error;
}

/** The event of a plain MQTT socket in place of 'data'. All of them read into one buffer, which spares an allocation a read. */
export const LENT_DATA = Symbol('lent data');
/** Four times Node's own size, for fewer reads of a large message. At 1 MiB it is slower again. */
const READ_BYTES = 256 * 1024;
let readBuffer: Buffer | undefined;

export const addressOrder = new AddressOrder();

/** A broker or a proxy. */
interface TcpTarget extends Pick<TransportTarget, 'signal' | 'onStep' | 'onStepDone'> {
  readonly address: Pick<BrokerAddress, 'host' | 'port'>;
}

/** A socket that `lends` has `LENT_DATA` in place of 'data', so nothing but MQTT can go on top of it. */
export async function connectTcp(target: TcpTarget, lends: boolean): Promise<net.Socket> {
  const { port } = target.address;
  const addresses = await addressesOf(target);
  target.onStep('tcp');
  const candidates = addresses.map((address) => ({ host: address, port, noDelay: true }));
  const { socket, winner } = await race(candidates, target.signal, lends);
  if (addresses.length > 1) addressOrder.watch(socket, winner.host, port, target.signal);
  target.onStepDone('tcp', endpointOf(winner));
  return socket;
}

export async function connectUnix(target: TransportTarget): Promise<net.Socket> {
  const { path } = target.address;
  target.onStep('tcp');
  const { socket } = await race([{ path }], target.signal, true);
  target.onStepDone('tcp', path);
  return socket;
}

/** In the order in which to try them. */
export async function addressesOf(target: TcpTarget): Promise<string[]> {
  const { host, port } = target.address;
  if (net.isIP(host)) return [host];
  target.onStep('dns');
  const addresses = await unlessAborted(lookUp(host), target.signal, abortError);
  target.onStepDone('dns', addresses.join(', '));
  return addressOrder.sort(addresses, port);
}

async function lookUp(host: string): Promise<string[]> {
  const { promises: dns } = await import('node:dns');
  try {
    return [...new Set((await dns.lookup(host, { all: true })).map(({ address }) => address))];
  } catch (error) {
    throw explained(error);
  }
}

/**
 * Takes the first candidate that connects. Node's own `autoSelectFamily` abandons an address when it starts the next,
 * which fails on a link whose round trip is longer than the head start; here the earlier ones stay in the race.
 */
function race<Candidate extends net.NetConnectOpts>(
  candidates: readonly Candidate[],
  signal: AbortSignal,
  lends: boolean,
): Promise<{ socket: net.Socket; winner: Candidate }> {
  return runStep(signal, ({ resolve, reject }) => {
    const waiting = [...candidates];
    const running = new Set<net.Socket>();
    const failures: Failure[] = [];
    let timer: NodeJS.Timeout | undefined;

    const startNext = (): void => {
      clearTimeout(timer);
      const candidate = waiting.shift();
      if (!candidate || signal.aborted) return;
      const socket = lends ? connectLending(candidate) : net.connect(candidate);
      const onError = (error: Error): void => {
        running.delete(socket);
        failures.push({ endpoint: endpointOf(candidate), error });
        if (failures.length === candidates.length) reject(summarize(failures));
        else startNext();
      };
      socket.on('error', ignore).on('error', onError);
      socket.once('connect', () => {
        running.delete(socket.off('error', onError));
        resolve({ socket, winner: candidate });
      });
      running.add(socket);
      if (waiting.length > 0) timer = setTimeout(startNext, HEAD_START_MS);
    };

    startNext();
    return () => {
      clearTimeout(timer);
      waiting.length = 0;
      for (const socket of running) socket.destroy();
    };
  });
}

/**
 * The buffer must never change. Node lets a callback choose the next one, but after an uncaught exception it fills one
 * buffer and reports the other.
 */
function connectLending(candidate: net.NetConnectOpts): net.Socket {
  const buffer = (readBuffer ??= Buffer.allocUnsafeSlow(READ_BYTES));
  const callback = (length: number): boolean => {
    socket.emit(LENT_DATA, buffer.subarray(0, length));
    return true;
  };
  const socket = net.connect({ ...candidate, onread: { buffer, callback } });
  return socket;
}

function endpointOf(candidate: net.NetConnectOpts): string {
  return 'path' in candidate ? candidate.path : hostAndPort(candidate.host ?? '', candidate.port);
}

function summarize(failures: readonly Failure[]): Error {
  // A refusal shows that the host was reached, which says more than an address family with no route.
  const { error } = failures.find((failure) => codeOf(failure.error) === 'ECONNREFUSED') ?? failures[0];
  if (failures.length === 1) return explained(error);
  const tried = failures.map((failure) => `${failure.endpoint} ${codeOf(failure.error)}`).join(', ');
  return explained(error, `${inWords(error)} (tried ${tried})`);
}
