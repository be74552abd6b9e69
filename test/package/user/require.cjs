const job = require('./job.cjs');

job(require('holdfast-mqtt'), require('holdfast-mqtt/store'), require('holdfast-mqtt/testing')).then((received) =>
  console.log(received.join()),
);
