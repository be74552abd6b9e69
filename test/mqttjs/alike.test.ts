/** Each scene is played on MQTT.js and on our entry. What the program hears, and what the broker reads, must be the same. */
import { describe, expect, test } from '@jest/globals';
import mqttJs from 'mqtt';
import ours from '../../src/mqttjs/index.js';
import connecting from './scenes/connecting.js';
import ending from './scenes/ending.js';
import publishing from './scenes/publishing.js';
import subscribing from './scenes/subscribing.js';
import { Stage } from './stage.js';

describe.each(Object.entries({ connecting, publishing, subscribing, ending }))('%s', (_, scenes) => {
  test.concurrent.each(Object.entries(scenes))('%s', async (_, scene) => {
    const [theirs, { heard, wire }] = await Promise.all([Stage.play(mqttJs, scene), Stage.play(ours, scene)]);
    expect(theirs.heard).not.toEqual([]);
    expect({ heard, wire }).toEqual({ heard: theirs.heard, wire: theirs.wire });
  });
});
