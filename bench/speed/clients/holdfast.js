import { MqttClient } from 'holdfast-mqtt';

export function open({ url, ca }) {
  const client = new MqttClient({ brokers: url, tls: url.startsWith('mqtts') ? { ca } : undefined });
  return {
    ready: () => client.ready(),
    publisher(qos, userProperties) {
      const options = { qos, userProperties };
      return (topic, payload) => client.publish(topic, payload, options);
    },
    async consume(filter, qos, onMessage) {
      const subscription = await client.subscribe(filter, { qos });
      void (async () => {
        for await (const message of subscription) onMessage(message.payload);
      })();
    },
  };
}
