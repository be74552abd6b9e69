import { hadOtherCauseToLeave, isFailbackDue } from './failback.js';
import { MOST_ACK_TIMEOUTS } from './manual.js';

const TOPIC_ALIAS_INVALID = 0x94;

/** Judges how one process opens, chooses and leaves its links. */
export class Connections {
  /** The referee of the link that was accepted last. */
  latest = undefined;
  /** That of a link which the first broker has accepted beside the one in use, and which the client has yet to take up. */
  parked = undefined;
  /** The brokers that have complained of an alias, and those on which MQTT 3.1.1 has worked. */
  withoutAliases = new Set();
  #oldBrokers = new Set();

  constructor(world, program) {
    const { ackTimeoutMs, reconnect } = world.settings;
    Object.assign(this, { world, program, ackTimeoutMs, suspectAfterMs: reconnect.suspectAfterMs });
  }

  /** That of the link which the client takes for open. It hears of a reset a tick late. */
  get present() {
    return this.latest?.isLeft ? undefined : this.latest;
  }

  connecting({ link, isErrand }, { cleanStart, properties }) {
    const { world, program } = this;
    const { broker, version } = link;
    if (this.present && isFailbackDue(world, link, this.present)) world.count('attempts to fail back');
    else if (this.present) world.fail('one connection', 'a CONNECT was sent beside a link in use, which it would end');
    const rivals = this.#attempts.filter((other) => other !== link && other.referee.connect);
    if (rivals.some((other) => other.broker === broker))
      world.fail('one connection', 'two CONNECTs race to one broker');
    if (rivals.length > 0) world.count('races');
    if (version === 4 && broker.version === 5) world.fail('versions', 'it fell back from a broker of MQTT 5');
    if (version === 5 && (program.options.protocolVersion === 4 || this.#oldBrokers.has(broker))) {
      world.fail('versions', 'it tried MQTT 5, and knew better');
    }
    if (properties.topicAliasMaximum && this.withoutAliases.has(broker)) {
      world.fail('aliases', 'they are allowed again after an error');
    }
    if (properties.topicAliasMaximum && world.settings.topicAliases !== true)
      world.fail('aliases', 'they are offered unasked');
    if (world.settings.cleanStart && world.settings.sessionExpirySeconds === 0 && !cleanStart) {
      world.fail('versions', 'it asked for a session, though none is to be kept');
    }
    const mayClean = this.latest ? program.closing?.endSession : program.options.cleanStart;
    if (isErrand && !mayClean) world.fail('versions', 'it discarded a session unasked');
  }

  accepted(referee) {
    const { world, program } = this;
    if (this.present) world.fail('one connection', 'a second link was accepted beside the one in use');
    this.latest = referee;
    world.count(`connections of MQTT ${referee.link.version === 4 ? '3.1.1' : 5}`);
    if (referee.link.version === 4) this.#oldBrokers.add(referee.link.broker);
    program.afterTurn.push(() => {
      const loser = this.#attempts.find(({ openedInTurn }) => openedInTurn < world.loop.turn);
      if (loser) world.fail('one connection', `link ${loser.number} is still open, though another has won`);
    });
  }

  /** The program has heard `connected`. */
  takenUp() {
    const { parked, latest } = this;
    this.parked = undefined;
    if (this.present || !parked) return;
    parked.takenUp();
    if (latest.isLeftByChoice) latest.leftByFailback();
  }

  /** The program has heard `disconnected`. */
  left(error) {
    const referee = this.latest;
    if (referee.sawGarbage) referee.endedByPeer();
    referee.left();
    if (error?.reasonCode === TOPIC_ALIAS_INVALID) this.withoutAliases.add(referee.link.broker);
    if (!error) this.#leftByChoice(referee);
    if (!error || referee.isEndedByPeer || referee.sawGarbage) return;
    if (this.#hasTimedOut(referee)) return referee.timedOut();
    const silentMs = this.world.loop.now - referee.link.readAt;
    const isUp = ({ referee: other, openedAt }) =>
      !other.connect && !other.isEndedByPeer && openedAt > referee.link.readAt;
    if (silentMs >= this.suspectAfterMs && this.#attempts.some(isUp)) this.world.count('moves');
    else this.world.fail('no false alarms', `a link was given up after ${silentMs} ms of silence: ${error.message}`);
  }

  #leftByChoice(referee) {
    referee.isLeftByChoice = true;
    if (!this.#attempts.includes(this.parked?.link) && !hadOtherCauseToLeave(referee))
      this.world.fail('failback', 'a working link was left, and the first broker had accepted no other');
  }

  /** The program has not heard of these, and they are still open. */
  get #attempts() {
    return this.world.links.filter(
      ({ referee, isAbandoned }) => !isAbandoned && referee.era === undefined && !referee.saidGoodbye,
    );
  }

  #hasTimedOut({ link, keepAliveMs, unanswered, unansweredPings, acceptedAt, lastArrival }) {
    const { now } = this.world.loop;
    if (keepAliveMs > 0 && now - link.readAt >= 1.5 * keepAliveMs) return true;
    // A packet that waits for the socket is timed too, and cannot be seen from here.
    const since = link.wasBackedUp
      ? [acceptedAt]
      : [...unanswered.values(), ...unansweredPings].map(({ writtenAt }) => writtenAt);
    // Messages that keep coming may be ahead of the answer.
    const isQuiet = now - (lastArrival?.at ?? -Infinity) >= this.ackTimeoutMs;
    return since.some((at) => now - at >= this.ackTimeoutMs * (isQuiet ? 1 : MOST_ACK_TIMEOUTS));
  }
}
