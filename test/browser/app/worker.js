import { job } from './job.js';

self.onmessage = async ({ data }) => self.postMessage(await job(data).catch(String));
