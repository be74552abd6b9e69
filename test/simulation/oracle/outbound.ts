import { BIRTH, labelOf, payloadOf } from '../labels.js';
import {
  diesWithProcess,
  forgetsEarlierSend,
  goesWithSuccessor,
  isSentAsNew,
  mayBeRewound,
  mayHaveBeenGiven,
  mayMisjudgeAge,
  metStrangersId,
  wasReleasedInVain,
  wasWrittenLate,
  wentUnheard,
} from './allowances.js';
import { hadCauseToFail } from './causes.js';
import { isDoubledByFailback } from './failback.js';
import { NOT_NOW } from './manual.js';
import { orderFault, replaces } from './order.js';
import { Refusals } from './refusals.js';
import { mayBeQueued, queueIsOverfull, queueMayBeFull } from './room.js';
import { Strikes } from './strikes.js';

const NO_SUBSCRIBERS = 0x10;
const ID_IN_USE = 0x91;

/** Follows every message that a program sends, across processes, from the call to the broker. */
export class Outbound {
  /** Those of the latest connection. */
  limits = {};
  version = 5;
  #messages = new Map();
  #byPacketId = new Map();

  constructor(world) {
    this.world = world;
    this.refusals = new Refusals(world);
    this.strikes = new Strikes(world);
  }

  get count() {
    return this.#messages.size;
  }

  get(label) {
    return this.#messages.get(label);
  }

  all() {
    return [...this.#messages.values()];
  }

  make(program, step) {
    const { kind, topic, qos, retain, size, tagged, expirySeconds, timeoutMs, urgent = false, replace } = step;
    const number = this.count + 1;
    const label = `o${number}`;
    const { now } = this.world.loop;
    const payload = payloadOf(label, size);
    const lifeSeconds = expirySeconds ?? Math.ceil((timeoutMs ?? Infinity) / 1000);
    const message = {
      number,
      label,
      program,
      kind,
      topic,
      qos,
      retain,
      payload,
      tagged,
      urgent,
      replace,
      requireSubscriber: step.requireSubscriber,
      /** With `forwarded`: what the program asked for. `qos` and `retain` then follow what was last sent. */
      asked: step.forwarded && { qos, retain },
      lifeSeconds,
      expiresAt: now + lifeSeconds * 1000,
      timesOutAt: now + timeoutMs,
      madeOn: this.world.presentReferee,
      madeAt: now,
      madeInTurn: this.world.loop.turn,
      isResolved: false,
      error: undefined,
      /** The latest `{ packetId, era, program }` under which it was written. */
      sent: undefined,
      /** The latest reason code that the client has read for it, by type of packet. */
      answers: {},
      isReleased: false,
      /** A broker has refused it at some time, and so others may have overtaken it. */
      wasRefused: false,
      /** The sessions that have taken it, each with the era, and whether any has passed it on. */
      takenBy: [],
      isForwarded: false,
      /** Nothing more is owed for it: its process died before promising anything that outlives a process. */
      isWrittenOff: false,
      /** The process ended before the disk knew all about it, so the next one starts from an older state. */
      isRewound: false,
    };
    message.foundNoRoom = queueMayBeFull(this.world, message);
    this.#messages.set(label, message);
    return message;
  }

  written(packet, referee) {
    if (packet.label === BIRTH) return;
    const message = this.#messages.get(packet.label);
    if (message?.asked) adapt(this.world, message, packet);
    if (!message || !isFaithful(packet, message, referee.link))
      return this.#fail('messages are intact', packet, 'was changed');
    const { program, era } = referee;
    if (message.error?.delivery === 'not-sent' && !message.isRewound) {
      this.#fail('reports are true', message, "was sent after it had failed as 'not-sent'");
    }
    if (message.kind === 'request' && message.program !== program) {
      this.#fail('requests', message, 'was sent by a later process');
    }
    if (message.kind === 'request' && referee.link.version === 4)
      this.#fail('versions', message, 'went without its reply topic');
    if (isDoubledByFailback(message, referee) && !message.isRewound && !isSentAsNew(this.refusals, message))
      this.#fail('failback', message, 'went to both brokers at QoS 2');
    // A PUBREC is worth no more than its session.
    if (message.sent?.era !== era) message.isReleased = false;
    // A link that was left may finish a large packet that it had begun.
    if (message.isReleased && !referee.isLeft)
      this.#fail('exactly once', message, 'was sent again after its PUBREL [MQTT-4.3.3-6]');
    this.#checkExpiry(message, packet, referee);
    message.wasSentByCaller ||= message.program === program;
    if (!referee.isLeft) {
      const fault = orderFault(this.world, message, referee);
      if (fault) this.#fail('order', message, fault);
      if (message.sent) this.#checkResend(message, packet, referee);
    }
    this.world.count(message.sent ? 'messages resent' : 'messages sent');
    message.answers = {};
    message.wasLetGoUnheard = false;
    message.sent = { packetId: packet.packetId, qos: packet.qos, era, program, turn: this.world.loop.turn };
    message.leftAt ??= this.world.loop.now;
    // A client that has paused its socket hears late that the link has ended.
    if (referee.isEndedByPeer) this.strikes.add(message.label, referee.hasPinged);
    referee.carried.add(message);
    referee.highestNumber = Math.max(referee.highestNumber, message.number);
    if (message.qos === 2) this.#byPacketId.set(packet.packetId, message);
  }

  /** Returns the label of the message that this PUBREL is for, unless it only frees an id of a past era. */
  released(packetId, referee) {
    const message = this.#byPacketId.get(packetId);
    if (message?.sent.packetId !== packetId || message.answers.pubrec === undefined) return undefined;
    // The exchange of a message whose caller has gone is finished quietly, and keeps its place.
    if (['aborted', 'timeout'].includes(message.error?.code)) referee.released.add(message);
    if ((message.error && !message.mayStay) || message.sent.isRefused) return undefined;
    // A client that was leaving or killed has lost that PUBREC. If it has held the message since, this only frees the id.
    const program = message.answeredTo;
    const isForgotten = message.wasAnsweredAfterLeaving || program !== referee.program;
    if (
      isForgotten &&
      !message.isReleased &&
      !this.world.disk?.hasReleased(packetId) &&
      this.refusals.mayBeHeld(message)
    )
      return undefined;
    referee.released.add(message);
    if (message.sent.era !== referee.era) return undefined;
    message.isReleased = true;
    return message.label;
  }

  answered(label, { type, reasonCode }, { isLeft, program }) {
    const message = this.#messages.get(label);
    if (!message) return;
    message.answers[type] = reasonCode;
    message.wasAnsweredAfterLeaving = isLeft;
    message.answeredTo = program;
    message.changedInTurn = this.world.loop.turn;
    if (type === 'pubcomp' || (isLeft && reasonCode !== ID_IN_USE)) return;
    if (reasonCode === ID_IN_USE) message.hadIdRefused = true;
    else if (reasonCode >= 0x80) message.wasRefused = message.sent.isRefused = true;
    else this.#passed(message);
    if (reasonCode !== NO_SUBSCRIBERS) return;
    if (!this.#needsSubscriber(message, program)) {
      // The broker may have taken it from an earlier process, which did need one.
      message.isForwarded ||= message.requireSubscriber;
      message.wasLetGoUnheard ||= !isLeft;
      return;
    }
    this.world.count(`messages that found no subscriber: ${message.kind}`);
    message.wasRefused = message.sent.isRefused = true;
  }

  /** A message that has outlived its call belongs to the queue. */
  #needsSubscriber({ kind, requireSubscriber, program, mayStay, isStored, wasLetGoUnheard }, sender) {
    if (wasLetGoUnheard) return false;
    const isQueued = kind === 'enqueue' || mayStay || isStored || program !== sender;
    return (
      (requireSubscriber && program === sender && !isStored) ||
      (isQueued && this.world.settings.queue.requireSubscriber)
    );
  }

  #passed({ topic }) {
    this.world.program.guiltyTopics.delete(topic);
    for (const other of this.#messages.values()) if (other.sent?.isRefused) other.wasPassed = true;
    this.refusals.messageTaken();
  }

  /** A broker has taken the message. */
  taken({ label, properties, isUnheard }, { referee }, session) {
    const message = this.#messages.get(label);
    if (!message || (isUnheard && this.#needsSubscriber(message, referee.program))) return;
    const isDouble = message.takenBy.some((other) => other.session === session && other.era === referee.era);
    if (
      message.qos === 2 &&
      isDouble &&
      !message.wasLowered &&
      referee.link.broker.atQos2 !== 'puback' &&
      !isSentAsNew(this.refusals, message)
    )
      this.#fail('exactly once', message, 'was taken twice by one session');
    message.takenBy.push({ session, era: referee.era });
    const isFirstTry = this.world.links.filter((link) => link.referee.carried.has(message)).length === 1;
    if (
      message.kind === 'request' &&
      isFirstTry &&
      !message.error &&
      !session.wasRolledBack &&
      !referee.hasRefusedReplies &&
      !session.subscriptions.has(properties.responseTopic)
    ) {
      this.#fail('requests', message, 'came before its reply topic was subscribed');
    }
  }

  /** A broker passes it on to its subscribers. */
  forwarded({ label, isUnheard }, { broker, referee }) {
    const message = this.#messages.get(label);
    if (!message || (isUnheard && this.#needsSubscriber(message, referee.program))) return;
    message.isForwarded = true;
    if (message.replace && !message.isReleasedByStranger) broker.values.push(message);
  }

  /** A broker has the PUBREL for this message. */
  releaseReached(label, { referee }, session) {
    const message = this.#messages.get(label);
    if (message && wasReleasedInVain(message, referee, session)) message.isExcused = true;
  }

  /** A broker still holds the packet id of this QoS 2 message, for the message `holder`. */
  takenForResend(label, holder) {
    if (label === holder || label === BIRTH) return;
    const message = this.#messages.get(label);
    const held = this.#messages.get(holder);
    if (!metStrangersId(this.world, message, held))
      return this.#fail('exactly once', message, `has the packet id that the broker still holds for ${holder}`);
    message.isExcused = true;
    if (held) held.isReleasedByStranger = true;
  }

  resolved(message, replyLabel) {
    const { kind, qos, answers, sent } = message;
    message.isResolved = true;
    message.resolvedInTurn = this.world.loop.turn;
    if (kind === 'request') {
      if (replyLabel !== `re-${message.label}`) this.#fail('requests', message, `got the reply ${replyLabel}`);
    } else if (kind === 'enqueue') {
      this.#checkEnqueued(message);
    } else if (this.#successorsOf(message).some((one) => this.#isDelivered(one))) {
      this.world.count('calls settled by a replacement');
    } else if (!this.#isDelivered(message) || (qos === 1 && !(answers.puback < 0x80))) {
      this.#fail('reports are true', message, 'resolved, and was not delivered');
    } else if (qos === 2 && (answers.pubcomp ?? answers.puback) === undefined && sent.era === this.world.era) {
      this.#fail('reports are true', message, 'resolved before its PUBCOMP');
    }
  }

  /** The client has read a reply. */
  replied(label) {
    // A broker of MQTT 3.1.1 ends the reply topic, and a request that waits then times out.
    if (this.world.hasMixedVersions && this.#hasMetOldBroker) return;
    const { program, isResolved, error } = this.#messages.get(label);
    if (program === this.world.program && !isResolved && !error) this.#fail('requests', { label }, 'missed its reply');
  }

  hadCauseToFail(message, error) {
    const successors = this.#successorsOf(message);
    if (successors.some((one) => one.error?.code === error.code)) return true;
    return [message, ...successors].some((one) => hadCauseToFail(this.world, one, error));
  }

  failed(message, error) {
    // A request whose reply topic cannot be subscribed fails with the error of that subscription.
    const isOfReplyTopic = message.kind === 'request' && error.message.includes('subscribe to');
    if (error.code === 'poison' && NOT_NOW.includes(error.reasonCode))
      this.#fail('refusals', message, 'failed for "not now"');
    if (!error.delivery && !isOfReplyTopic) this.#fail('reports are true', message, 'failed with no delivery');
    if (error.delivery === 'not-sent' && message.sent && !forgetsEarlierSend(this.world, message)) {
      this.#fail('reports are true', message, "failed as 'not-sent', and had been sent");
    }
    if (error.delivery === 'stored' && message.kind === 'request') {
      this.#fail('requests', message, "failed as 'stored', though no later process sends it");
    }
    message.mayStay = message.replace && error.code === 'aborted' && error.delivery === 'unknown';
    if (error.delivery === 'stored') message.isStored = true;
    else message.error = error;
    message.leftAt ??= this.world.loop.now;
    message.changedInTurn = this.world.loop.turn;
  }

  dropped(label, error) {
    this.world.trace?.(`dropped ${label}: ${error.code} ${error.delivery}`);
    const message = this.#messages.get(label);
    const { program } = this.world;
    if (label === BIRTH) return program.pace.birthDropped(error);
    if (!message) return this.#fail('messages are intact', { label }, 'was dropped with another payload');
    // The event and the promise of `enqueue()` may come in either order.
    const { mayStay } = message;
    program.afterTurn.push(() => {
      const hasNoPromise = message.isStored || mayStay || message.program !== program || message.kind === 'enqueue';
      if (!hasNoPromise) this.#fail('reports are true', message, 'was dropped, though it has a promise to reject');
    });
    if (message.error && !mayStay && message.program === program)
      this.#fail('reports are true', message, 'failed twice');
    if (!(error.code === 'closed' && program.state !== 'open') && !hadCauseToFail(this.world, message, error)) {
      this.#fail('errors have a cause', message, `was dropped: ${error.message}`);
    }
    message.wasDropped = true;
    this.refusals.dropped(message, error);
    this.failed(message, error);
  }

  /** The broker has hung up with "not now", and these had no answer. */
  turnedAway(labels) {
    if (labels.includes(BIRTH)) this.world.program.pace.wasBirthTurnedAway = true;
    for (const label of labels)
      Object.assign(this.#messages.get(label) ?? {}, { wasRefused: true, wasTurnedAway: true });
  }

  /** Notes what the disk has done with these of its records. */
  note(records, fact) {
    for (const { payload } of records) {
      const message = this.#messages.get(labelOf(payload));
      if (message) message[fact] = true;
    }
  }

  processEnded(program, wasDiskBehind) {
    const { disk } = this.world;
    this.refusals.processEnded(wasDiskBehind);
    for (const message of this.#messages.values()) {
      const isOnDisk = this.#isOnDisk(message);
      if (isOnDisk && mayBeRewound(this.refusals, message, program, wasDiskBehind)) message.isRewound = true;
      if (message.sent?.isRefused || this.refusals.mayBeHeld(message)) message.wasTakenBack = true;
      if (disk?.hasInFlight(message.payload)) message.wasInheritedInFlight = true;
      const isKilled = message.program === program && program.state === 'dead';
      if (isKilled && diesWithProcess(this.world, message, isOnDisk)) message.isWrittenOff = true;
    }
    const lost = !disk && program.state === 'closed' && this.missing();
    if (lost) this.world.fail('nothing is lost', lost);
  }

  checkFlushed(earlier) {
    const message = earlier.find((one) => !this.#isAccountedFor(one));
    if (message) this.#fail('reports are true', message, 'was still on its way when flush() resolved');
  }

  /** Names a message that has been neither delivered nor reported. */
  missing() {
    const message = this.all().find((one) => !this.#isAccountedFor(one));
    return message && `${message.label} was neither delivered nor reported`;
  }

  /** Whether a message waits for the brokers to change their rules. */
  get isAnyHeld() {
    const mayWait = (one) => this.refusals.mayBeHeld(one) && (mayBeQueued(this.world, one) || this.#isOnDisk(one));
    return this.refusals.hasHeld && this.all().some(mayWait);
  }

  /** Of the `replace` messages on a topic, the last that the broker in use has passed on must be the newest. */
  checkLatestValues({ values }) {
    for (const last of new Map(values.map((one) => [one.topic, one])).values()) {
      const newer = values.find((one) => replaces(one, last));
      if (newer) this.#fail('replace', last, `has overwritten ${newer.label}, which replaces it`);
    }
  }

  get #hasMetOldBroker() {
    return this.world.links.some(({ version }) => version === 4);
  }

  /** At QoS 0, MQTT cannot tell more than that the socket took it. */
  #isDelivered({ qos, sent, isForwarded, isExcused }) {
    return qos === 0 ? sent !== undefined : isForwarded || isExcused;
  }

  #isAccountedFor(message) {
    if (message.error || message.isWrittenOff || wentUnheard(message) || this.#isDelivered(message)) return true;
    return this.#successorsOf(message).some(
      (one) => this.#isDelivered(one) || wentUnheard(one) || goesWithSuccessor(this.world, one),
    );
  }

  #successorsOf(message) {
    return message.replace ? this.all().filter((one) => replaces(one, message)) : [];
  }

  #isOnDisk({ payload }) {
    for (const stored of this.world.disk?.messages.values() ?? []) if (payload.equals(stored.payload)) return true;
    return false;
  }

  #checkEnqueued(message) {
    const isKept = [message, ...this.#successorsOf(message)].some((one) => this.#isOnDisk(one));
    if (this.world.disk && !isKept && !message.error) {
      this.#fail('reports are true', message, 'was enqueued before it was on disk');
    }
    const { maxMessages, maxBytes } = this.world.settings.queue;
    if (maxMessages === Infinity && maxBytes === Infinity) return;
    message.program.afterTurn.push(() => {
      const unsettled = this.all().filter((one) => !this.#isAccountedFor(one));
      if (queueIsOverfull(this.world, unsettled)) this.#fail('bounds', message, 'entered a full queue');
    });
  }

  #checkResend(message, { packetId, dup }, { era }) {
    if (message.isRewound) return;
    if (message.sent.qos === 0) return this.#fail('at most once', message, 'was sent twice at QoS 0');
    // A packet with QoS 0 has neither an id nor DUP.
    if (message.qos === 0) return;
    if (message.hadIdRefused || message.sent.era !== era) return;
    if (message.sent.isRefused) {
      // Under a new id, it may have been begun on a link that ended, or stored by a process that died.
      if (dup && packetId === message.sent.packetId)
        this.#fail('legal packets', message, 'was refused, and so is new when it is sent again');
      return;
    }
    if (isSentAsNew(this.refusals, message)) return;
    if (packetId !== message.sent.packetId || !dup) {
      this.#fail('legal packets', message, 'was sent again without DUP, or under another id [MQTT-4.4.0-1]');
    }
  }

  #checkExpiry(message, { properties: { messageExpiryInterval: seconds } }, { link }) {
    const leftMs = message.expiresAt - this.world.loop.now;
    const isOld = link.version === 4;
    if ((seconds === undefined) !== (leftMs === Infinity || isOld))
      this.#fail('expiry', message, 'has lost or gained one');
    if (seconds > message.lifeSeconds) this.#fail('expiry', message, 'has a longer one than was asked for');
    if (leftMs === Infinity || wasWrittenLate(link) || mayMisjudgeAge(this.world, message, 'in 1970')) return;
    if (mayMisjudgeAge(this.world, message, 'plausible')) return;
    // Once it may have been sent it never expires.
    const mayHaveLeft = message.sent || mayHaveBeenGiven(this.world, message, link);
    if (leftMs <= 0 && !mayHaveLeft) this.#fail('expiry', message, 'was sent after it had expired');
    if (!isOld && seconds !== Math.max(1, Math.ceil(leftMs / 1000))) {
      this.#fail('expiry', message, `says ${seconds} s with ${leftMs} ms left`);
    }
  }

  #fail(rule, { label }, what) {
    this.world.fail(rule, `${label} ${what}`);
  }
}

/** A forwarded message may go without what some broker of the story has lacked. */
function adapt(world, message, { qos, retain }) {
  const { asked } = message;
  const limits = world.links.map(({ referee }) => referee.limits ?? {});
  const isLacking = qos < asked.qos && limits.some(({ maximumQoS }) => maximumQoS === qos);
  const wasPoison = (one) => (one.asked ?? one).qos === 2 && world.outbound.strikes.condemn(one.label);
  const birthWas = world.program.pace.birth?.qos === 2 && world.outbound.strikes.condemn(BIRTH);
  const mayLack = qos === 1 && asked.qos === 2 && world.links.some(({ version }) => version === 4);
  if (qos === asked.qos || isLacking || (mayLack && (birthWas || world.outbound.all().some(wasPoison))))
    message.qos = qos;
  if (retain === asked.retain || (!retain && limits.some(({ retainAvailable }) => retainAvailable === false)))
    message.retain = retain;
  message.wasLowered ||= message.qos < asked.qos;
  if (message.qos !== asked.qos || message.retain !== asked.retain) world.count('forwarded messages adapted');
}

function isFaithful({ topic, qos, retain, payload, properties }, message, { version }) {
  const isTagged = message.tagged && !(message.asked && version === 4);
  const tag = properties.userProperties?.[0][1];
  const hasSameFields = topic === message.topic && qos === message.qos && retain === message.retain;
  return hasSameFields && message.payload.equals(payload) && tag === (isTagged ? message.label : undefined);
}
