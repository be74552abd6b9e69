/**
 * A small MQTT broker that runs inside your process, with switches for the faults that a network has, and messages for
 * unit tests.
 *
 * @module
 */
export type { AuthConfig, AuthGroup, AuthRule, AuthRuleNames, AuthUser } from './auth/config.js';
export { startBroker } from './start-broker.js';
export { testMessage, type TestMessage, type TestMessageOptions } from './test-message.js';
export type { BrokerLimits, BrokerLogger, BrokerOptions, BrokerTlsOptions, TestBroker } from './types.js';
