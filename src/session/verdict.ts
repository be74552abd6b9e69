/** What is not to be sent again, now that a link has ended. */
import { ADVICE, advised } from '../base/advice.js';
import { MqttError, type MqttErrorDetails } from '../base/error.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { LinkEnd } from './context.js';
import type { Stream } from './inbound/message.js';
import { State, type OutboundMessage } from './outbound/message.js';
import type { Outbox } from './outbound/outbox.js';
import type { Outstanding, PoisonDetector } from './outbound/poison.js';
import type { Window } from './outbound/window.js';
import { lowerQosAdvice } from './refusal.js';
import type { Grants } from './subscriptions/grants.js';
import { describeChange, type Change } from './subscriptions/packets.js';

/** What a link had under way as it ended. */
interface Evidence {
  readonly window: Window;
  readonly grants: Grants<Stream>;
  /** Whether it was on trial, and had just sent a packet after its pings. */
  readonly isTried: boolean;
}

type Verdict = { messages: OutboundMessage[]; change?: Change<Stream> };

export function verdictOn(
  { poison, outbox }: { poison: PoisonDetector; outbox: Outbox },
  evidence: Evidence,
  end: LinkEnd,
): Verdict {
  const { suspect, oldest, sent } = evidence.window;
  // Filters that were answered before are sent again, and their answers may or may not beat the close.
  const unanswered = [...evidence.grants.sent.values()].flat();
  const change = unanswered.find(({ filter }) => filter.text === poison.suspects?.filter) ?? unanswered.at(0);
  const verdict = poison.judge({ ...outstanding(evidence, end), filter: change?.filter.text }, end);
  if (verdict) return verdict === 'filter' ? { messages: [], change } : { messages: suspect ? [suspect] : [] };

  const subject = poison.ignoredForGood(end, outbox.isQos2Ignored)?.subject;
  if (oldest && oldest.seq === subject) {
    outbox.isQos2Ignored ||= oldest.qos === 2 && oldest.state !== State.Released;
    // The other resends of its QoS would each take as long again.
    const isAlike = ({ qos, state }: OutboundMessage): boolean => qos === oldest.qos && state === State.Resent;
    return { messages: sent.toArray().filter((message) => message === oldest || isAlike(message)) };
  }
  // A subscription that has been made may be at work, so silence never ends it.
  const isOwed = ({ kind }: Change<Stream>): boolean => kind === 'subscribe' || kind === 'unsubscribe';
  return { messages: [], change: unanswered.find((one) => one.filter.text === subject && isOwed(one)) };
}

/** Fails or holds a message. Returns whether that is news: one that is only held again must not cut the backoff short. */
export function condemn(outbox: Outbox, message: OutboundMessage, end: LinkEnd): boolean {
  const { why, ...details } = grounds(end);
  const mayBe = (reason: number): boolean => end.byPeer && (!details.reasonCode || details.reasonCode === reason);
  const words = advised(
    why,
    message.qos > 0 && mayBe(ReasonCode.QosNotSupported) && lowerQosAdvice(message.qos),
    message.retain && mayBe(ReasonCode.RetainNotSupported) && `If it keeps no retained messages, ${ADVICE.noRetain}`,
  );
  const wasHeld = outbox.unsent.isHeld(message);
  outbox.numbering.abandon(message);
  outbox.refused(message, { code: 'poison', message: `the message cannot be sent: ${words}`, ...details });
  return message.owner !== 'link' && (!wasHeld || message.state === State.Settled);
}

export function poisonError(change: Change<Stream>, end: LinkEnd): MqttError {
  const { why, ...details } = grounds(end);
  return new MqttError('poison', `cannot ${describeChange(change)}: ${why}`, details);
}

function grounds({
  byPeer,
  error,
}: LinkEnd): { why: string } & Pick<MqttErrorDetails, 'reasonCode' | 'reasonString' | 'broker'> {
  const { reasonCode, reasonString, broker, message } = error;
  if (!byPeer) return { why: `it ends every connection that it is sent on (${message})`, broker };
  const why = advised('the broker closes the connection each time that it is sent', ADVICE.checkRules);
  return { why, reasonCode, reasonString, broker };
}

function outstanding({ window, grants, isTried }: Evidence, { writtenBytes }: LinkEnd): Omit<Outstanding, 'filter'> {
  const { suspect, sent, releasing, unconfirmed, hasSentAtQos0 } = window;
  const isPublish = suspect !== undefined && suspect.state < State.Releasing;
  // One that waits for the store is a suspect, or it could be sent anew for ever. But it is never alone to blame.
  const messages = sent.size + (suspect?.state === State.Releasing ? 1 : 0);
  return {
    seq: suspect?.seq,
    topic: suspect?.topic,
    bytes: suspect?.size ?? 0,
    isReleased: !isPublish,
    wasWritten: isPublish && writtenBytes >= unconfirmed.to - suspect.payload.length,
    count: messages + releasing.size + grants.sent.size,
    answers: window.answers,
    // A QoS 0 message has no answer, so a close behind one says nothing of a filter or a PUBREL.
    wasJustTried: isTried && (isPublish || !hasSentAtQos0),
  };
}
