import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { ignore } from '../base/abort.js';
import { messageOf } from '../base/error.js';
import type { Dial } from '../base/network-options.js';
import { explained } from './network-errors.js';
import { runStep } from './step.js';
import type { TransportTarget } from './transport.js';

type MaybeSocket = Duplex & Partial<Pick<Socket, 'connecting' | 'setNoDelay'>>;

const STREAM_METHODS = ['on', 'write', 'pause', 'resume', 'end', 'destroy'];

/** Gets the stream from the user's `dial`, and owns it from then on. */
export async function connectByDial(dial: Dial, target: TransportTarget): Promise<Duplex> {
  const { address, signal } = target;
  target.onStep('tcp');
  const stream = await runStep<MaybeSocket>(signal, ({ resolve, reject }) => {
    let dialed: MaybeSocket | undefined;
    let givenUp = false;
    const onError = (error: Error): void => reject(explained(error));
    const onClose = (): void => reject(new Error('the stream from dial() closed before it could be used'));

    const adopt = (result: unknown): void => {
      if (!isDuplex(result)) {
        reject(new Error('dial() must return a Duplex stream, such as a net.Socket, or a promise of one'));
        return;
      }
      dialed = result.on('error', ignore);
      if (givenUp) result.destroy();
      else if (result.errored) onError(result.errored);
      else if (result.destroyed) onClose();
      else if (result.readableEncoding) reject(new Error('the stream from dial() gives text. Do not set its encoding'));
      else if (!result.connecting) resolve(result);
      else
        result
          .on('error', onError)
          .on('close', onClose)
          .once('connect', () => resolve(result));
    };

    new Promise((settle) => settle(dial({ host: address.host, port: address.port, signal }))).then(
      adopt,
      (cause: unknown) => reject(new Error(`dial() failed: ${messageOf(cause)}`, { cause })),
    );
    return (failed) => {
      givenUp = failed;
      dialed?.removeListener('error', onError).removeListener('close', onClose);
      if (failed) dialed?.destroy();
    };
  });
  stream.setNoDelay?.(true);
  target.onStepDone('tcp', 'opened by dial()');
  return stream;
}

function isDuplex(value: unknown): value is MaybeSocket {
  const methods = (value ?? {}) as Record<string, unknown>;
  return STREAM_METHODS.every((name) => typeof methods[name] === 'function');
}
