import { once } from 'node:events';
import crt from 'aws-crt';

export function open({ url, ca }) {
  const { protocol, hostname, port } = new URL(url);
  const config = { hostName: hostname, port: Number(port), connectProperties: { keepAliveIntervalSeconds: 60 } };
  if (protocol === 'mqtts:') {
    const options = new crt.io.TlsContextOptions();
    options.override_default_trust_store(ca);
    config.tlsCtx = new crt.io.ClientTlsContext(options);
  }
  if (protocol === 'ws:') config.websocketHandshakeTransform = (_request, done) => done();
  const client = new crt.mqtt5.Mqtt5Client(config);
  return {
    async ready() {
      client.start();
      await once(client, 'connectionSuccess');
    },
    publisher(qos, properties) {
      const userProperties = properties && Object.entries(properties).map(([name, value]) => ({ name, value }));
      if (userProperties) return (topicName, payload) => client.publish({ topicName, payload, qos, userProperties });
      return (topicName, payload) => client.publish({ topicName, payload, qos });
    },
    async consume(topicFilter, qos, onMessage) {
      client.on('messageReceived', ({ message }) => onMessage(message.payload));
      await client.subscribe({ subscriptions: [{ topicFilter, qos }] });
    },
  };
}
