import { settingsOf } from '../oracle/manual.js';
import { Outbound } from '../oracle/outbound.js';
import { Program } from '../program/program.js';
import { Random } from '../random.js';
import { Broker } from './broker.js';
import { Disk } from './disk.js';
import { Link } from './link.js';
import { Loop } from './loop.js';

/** All that outlives a process: time, the brokers, the network, the disk, and what the oracle remembers. */
export class World {
  loop = new Loop();
  links = [];
  /** Faults that lie in wait, one for each link to come. */
  traps = [];
  /** Until then nothing moves on the network, and no connection opens. */
  stallsUntil = 0;
  /** `{ bytes, ms, linksBefore }`, while every link is a poor one. */
  poorLinks = undefined;
  /** A crash that is about to happen. */
  doom = undefined;
  programs = [];
  incomingCount = 0;
  /** The arrivals at QoS 2, in any process, for whose id the client has yet to write a PUBCOMP. */
  unreleased = [];
  /** The steps are over, and from now on all goes well. */
  isHealed = false;
  /**
   * Rises whenever the client learns that its session is gone, or meets another broker than the last. MQTT ties
   * "exactly once" to a session, so nothing can be promised from one era to the next.
   */
  era = 0;
  lastBroker = undefined;
  /** How the wall clock has been wrong so far: `'plausible'`, `'in 1970'`, or both. */
  clockErrors = new Set();
  /** The first rule that was broken. */
  violation = undefined;
  /** How often each notable thing happened, to show what the runs have reached. */
  tally = {};

  constructor({ seed, setup }, lines) {
    Object.assign(this, { seed, setup, settings: settingsOf(setup), random: new Random(seed, 7) });
    this.trace = lines && ((line) => this.violation || lines.push(`${String(this.loop.now).padStart(7)}  ${line}`));
    this.brokers = (setup.twoBrokers ? ['a', 'b'] : ['a']).map((host) => new Broker(this, host));
    this.disk = setup.store ? new Disk(this) : undefined;
    this.outbound = new Outbound(this);
    globalThis.residentMessages = setup.residentMessages;
  }

  /** The latest process, which may be dead. */
  get program() {
    return this.programs.at(-1);
  }

  /** The link in use, or else the latest, unless the client has let go of it. */
  get link() {
    const link = this.presentReferee?.link ?? this.links.at(-1);
    return link?.isAbandoned ? undefined : link;
  }

  get presentReferee() {
    return this.program?.connections.present;
  }

  brokerAt(host) {
    const link = this.presentReferee?.link ?? this.links.at(-1);
    return this.brokers.find((broker) => broker.host === host) ?? link?.broker ?? this.brokers[0];
  }

  /** It does not throw, since the client may be on the stack, and would catch it. */
  fail(rule, detail) {
    this.violation ??= { rule, detail };
  }

  count(what) {
    this.tally[what] = (this.tally[what] ?? 0) + 1;
  }

  startProgram(afterMs) {
    this.loop.after(afterMs, () => new Program(this, this.programs.length + 1).start());
  }

  dial = ({ host, signal }) => {
    const { program, loop } = this;
    const broker = this.brokerAt(host);
    if (this.presentReferee) this.count('dials beside a silent link');
    if (this.stallsUntil > loop.now) {
      // After a stall, the new connection may open a little before the old one comes to life, or after it.
      const delayMs = Math.max(1, this.stallsUntil - loop.now + broker.random.between(-3, 3));
      return program.sleep(delayMs).then(() => (signal.aborted ? undefined : this.#open(broker)));
    }
    return this.#open(broker);
  };

  #open(broker) {
    const { host } = broker;
    if (broker.refuses === 'port') throw Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
    const link = new Link(this, broker, this.links.length + 1);
    this.trace?.(`link ${link.number} opens to ${host}`);
    this.count('links');
    this.links.push(link);
    broker.accept(link);
    this.traps.shift()?.(link);
    if (this.poorLinks) link.impoverish(this.poorLinks);
    return link.socket;
  }

  get hasMixedVersions() {
    return this.setup.oldBrokers?.length < this.brokers.length;
  }

  /** Call between turns only. With no timer, socket or disk left to wake it, the client never runs again. */
  crash({ lands, downMs }) {
    const { program, disk } = this;
    this.trace?.('the process is killed');
    this.count('crashes');
    const wasDiskBehind = disk?.isBehind;
    this.loop.dropClientTimers();
    for (const link of this.links) link.abandon();
    disk?.losePower(lands);
    // A closed client whose handlers still run lives in this process too.
    for (const other of this.programs) if (other !== program && other.unsettled(true)) other.state = 'dead';
    program.die();
    this.outbound.processEnded(program, wasDiskBehind);
    this.startProgram(downMs);
  }
}
