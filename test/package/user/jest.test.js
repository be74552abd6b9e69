/* global test, expect */
const job = require('./job.cjs');

test('the main job', async () => {
  const received = await job(
    require('holdfast-mqtt'),
    require('holdfast-mqtt/store'),
    require('holdfast-mqtt/testing'),
  );
  expect(received).toEqual(['before', 'during', 'after']);
}, 60_000);
