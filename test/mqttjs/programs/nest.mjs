// A NestJS service and its client. Decorators are applied by hand, so that nothing has to be compiled.
import 'reflect-metadata';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, EventPattern, MessagePattern, MqttRecordBuilder, Transport } from '@nestjs/microservices';
import { firstValueFrom, Subject, timeout } from 'rxjs';
import { cut, retried, url } from './cut.mjs';

const readings = new Subject();

class Pumps {
  sum(numbers) {
    return numbers.reduce((sum, number) => sum + number);
  }

  reading(value) {
    readings.next(value);
  }
}
const decorate = (decorator, name) =>
  decorator(Pumps.prototype, name, Object.getOwnPropertyDescriptor(Pumps.prototype, name));
decorate(MessagePattern('sum'), 'sum');
decorate(EventPattern('pumps/+/reading'), 'reading');
Controller()(Pumps);
class App {}
Module({ controllers: [Pumps] })(App);

const settings = { transport: Transport.MQTT, options: { url, protocolVersion: Number(process.argv[3]) } };
const service = await NestFactory.createMicroservice(App, { ...settings, logger: false });
await service.listen();
const client = ClientProxyFactory.create({
  ...settings,
  options: { ...settings.options, userProperties: { site: 'north' } },
});
const soon = (source) => firstValueFrom(source.pipe(timeout(1_000)));

async function work(value) {
  console.log('sum', await retried(() => soon(client.send('sum', [value, 1]))));
  const reading = soon(readings);
  await soon(client.emit('pumps/7/reading', new MqttRecordBuilder(value).setQoS(1).build()));
  console.log('reading', await reading);
}

await work(1);
const underneath = client.unwrap();
const closed = new Promise((resolve) => underneath.once('close', resolve));
await cut();
await closed;
await work(2);
console.log('same client', client.unwrap() === underneath);
await client.close();
await service.close();
