import { expect, test } from '@jest/globals';
import { ROOT, run } from '../package/tools.js';

test.each([
  ['import', "await import('holdfast-mqtt')", []],
  ['require', "(await import('node:module')).createRequire(process.cwd() + '/')('holdfast-mqtt')", []],
  ['import in a browser', "await import('holdfast-mqtt')", ['--conditions=browser', '--conditions=module']],
])('an error of the build for %s prints as MqttError, and a subclass keeps to its own', async (_, load, flags) => {
  const program = `
    const { MqttError } = ${load};
    class Special extends MqttError {}
    const [plain, special] = [new MqttError('closed', 'over'), new Special('closed', 'over')];
    console.log(MqttError.name, special instanceof MqttError, special instanceof Special, plain instanceof Special);
    console.log(plain);`;
  const output = await run(ROOT, process.execPath, ...flags, '--input-type=module', '-e', program);
  expect(output.split('\n').slice(0, 2)).toEqual(['MqttError true true false', 'MqttError: over']);
});
