import { existsSync } from 'node:fs';
import { delimiter } from 'node:path';
import { findProgram } from '../installed.js';
import { freePorts } from '../mosquitto.js';
import { Server, type BrokerKind } from './server.js';

const JAVA = findProgram('java');
const JARS = [
  ...['broker', 'client', 'console', 'mqtt', 'kahadb-store', 'protobuf', 'openwire-legacy'].map(
    (part) => `activemq-${part}`,
  ),
  ...['mqtt-client', 'hawtbuf', 'hawtdispatch', 'hawtdispatch-transport'],
  ...['geronimo-jms_1.1_spec', 'geronimo-jta-1.2-spec', 'geronimo-j2ee-management-1.1-spec'],
  ...['jackson-core', 'jackson-databind', 'jackson-annotations', 'slf4j-api', 'slf4j-simple'],
].map((name) => `/usr/share/java/${name}.jar`);

/** A short life on a small machine needs neither the optimising compiler nor a collector with threads of its own. */
const JAVA_OPTIONS = ['-Xmx256m', '-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData'];

/** ActiveMQ Classic, with one listener. It has no access rules, so it forbids no topic. */
export const activemq: BrokerKind = {
  missing:
    JAVA && JARS.every((jar) => existsSync(jar))
      ? undefined
      : 'ActiveMQ. On Debian: apt-get install default-jre-headless libactivemq-java libmqtt-client-java',
  async start() {
    const [port] = await freePorts(1);
    return new Server(port, () => ({
      command: JAVA,
      args: [
        ...JAVA_OPTIONS,
        ...['-cp', JARS.join(delimiter), 'org.apache.activemq.console.command.ShellCommand', 'start'],
        // JMX would listen on every interface. The data folder is inside the scratch folder, where the process runs.
        `broker:(mqtt://127.0.0.1:${port})?useJmx=false&dataDirectory=data`,
      ],
      ready: /Apache ActiveMQ .* started/,
    })).open();
  },
};
