import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from '@jest/globals';
import { SLOW_MS } from '../package/tools.js';

const PROGRAM = fileURLToPath(new URL('large-packets.js', import.meta.url));

// A number is how many messages were handed over or reported, or the reason code of the DISCONNECT.
test.each([
  ['userProperties', 1],
  ['identifiers', 1],
  ['suback', 0],
  ['connack', 0],
  ['puback', 0],
  ['disconnect', 0x8b],
  ['longRow', 60],
  ['retainedRow', 6000],
  ['deepTopics', 200],
  ['brokerPublish', 'a packet has more than 100000 user properties'],
  ['brokerConnect', 'a packet has more than 100000 user properties'],
  ['brokerFilters', 'a packet has more than 200000 filters or results'],
  ['brokerSession', 'a session may have 200000 filters'],
  ['brokerDeepFilters', 'open'],
  ['brokerWills', 'open'],
  ['brokerRetained', 'the broker has no room for another retained message'],
])(
  'a process with a heap of 256 MB lives through %s',
  async (scene, outcome) => {
    const { stdout } = await promisify(execFile)(process.execPath, ['--max-old-space-size=256', PROGRAM, scene]);
    expect(stdout).toBe(String(outcome));
  },
  SLOW_MS,
);
