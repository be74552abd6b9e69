import * as client from 'holdfast-mqtt';
import * as store from 'holdfast-mqtt/store';
import * as testing from 'holdfast-mqtt/testing';
import job from './job.cjs';

console.log((await job(client, store, testing)).join());
