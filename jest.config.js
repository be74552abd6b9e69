export default {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  extensionsToTreatAsEsm: ['.ts'],
  moduleNameMapper: { '^(\\.{1,2}/.*)\\.js$': '$1' },
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2022', parser: { syntax: 'typescript' } } }] },
  // One for each core. Jest's default leaves one out, which on two cores means one file at a time.
  maxWorkers: '100%',
  // The six scenarios with cuts in test/interop/suite wait side by side.
  maxConcurrency: 6,
  // Jest never frees the ES modules of a test file, so a worker is replaced once it has grown.
  workerIdleMemoryLimit: '1GB',
  // Only a hang should reach this, not a machine that is busy with a browser or a compiler.
  testTimeout: 120_000,
};
