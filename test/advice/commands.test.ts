import { test } from '@jest/globals';
import { describeWithMosquitto } from '../support/mosquitto.js';
import { COMMAND_SCENES, MOSQUITTO_SCENES, replyInOutage } from './command-scenes.js';

test.each(Object.keys(COMMAND_SCENES))('the advice %s leads to a delivery', (name) => COMMAND_SCENES[name]());
test('the advice usePubQos1 of request leads to a reply', replyInOutage);

describeWithMosquitto('on Mosquitto', () => {
  test.each(Object.keys(MOSQUITTO_SCENES))('the advice %s leads to a delivery', (name) => MOSQUITTO_SCENES[name]());
});
