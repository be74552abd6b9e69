import * as mqtt from 'holdfast-mqtt';
import * as stores from 'holdfast-mqtt/store';
import { job } from './job.js';

window.app = { ...mqtt, ...stores, job };
