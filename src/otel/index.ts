/**
 * OpenTelemetry spans, metrics and trace context. This entry alone needs `@opentelemetry/api`.
 *
 * @module
 */
import type { Context, MeterProvider, TextMapPropagator, TracerProvider } from '@opentelemetry/api';
import { fields } from '../client/checks/names.js';
import { wrong } from '../client/checks/values.js';
import type { Message } from '../client/message.js';
import type { Telemetry } from '../client/options.js';
import { telemetryOf } from '../client/telemetry.js';
import { Carrier } from './carrier.js';
import { ClientObserver } from './observer.js';

/** Each defaults to the global one. Register that before you make the client. */
export interface OpenTelemetryOptions {
  tracerProvider?: TracerProvider | undefined;
  meterProvider?: MeterProvider | undefined;
  propagator?: TextMapPropagator | undefined;
}

/** Makes the client's `telemetry` option. One may serve many clients. */
export function openTelemetry(options?: OpenTelemetryOptions): Telemetry {
  const given = fields(options, 'the options of openTelemetry()', ['tracerProvider', 'meterProvider', 'propagator']);
  checkMethods(given.tracerProvider, 'tracerProvider', ['getTracer']);
  checkMethods(given.meterProvider, 'meterProvider', ['getMeter']);
  checkMethods(given.propagator, 'propagator', ['inject', 'extract', 'fields']);
  const { tracerProvider, meterProvider, propagator } = options ?? {};
  const carrier = new Carrier(propagator);
  return telemetryOf((client) => new ClientObserver(client, carrier, tracerProvider, meterProvider));
}

/**
 * The trace context that a message came with, or the root context if it has none. It is for `for await` and `receive()`,
 * where the client cannot make a context active.
 */
export function contextOf(message: Message): Context {
  if (!Array.isArray((message as Partial<Message> | null | undefined)?.userProperties)) {
    throw wrong('the argument of contextOf()', 'a received message', message);
  }
  return Carrier.of(message).read(message.userProperties);
}

function checkMethods(value: unknown, name: string, methods: readonly string[]): void {
  const has = (method: string): boolean => typeof (value as Record<string, unknown> | null)?.[method] === 'function';
  if (value !== undefined && !methods.every(has)) {
    throw wrong(name, `an object with ${methods.map((method) => `${method}()`).join(', ')}`, value);
  }
}
