/** Lets a scripted broker run by itself, with the quirks of a real one. */
import { jest } from '@jest/globals';
import { settle, usualAnswer } from '../support/scripted-broker.js';

/**
 * Accepts every link with these CONNACK properties, keeps the session, and gives each packet its usual answer, unless
 * `quirk` returns something. After it has ended a link, it reads no more of it.
 */
export function serve(broker, properties, quirk = () => false) {
  broker.onLink = (link) => {
    const hangUp = link.hangUp.bind(link);
    link.hangUp = () => {
      link.onPacket = undefined;
      link.answersPings = link.closesInTurn = false;
      return hangUp();
    };
    link.onPacket = (packet) => {
      if (quirk(packet, link)) return;
      const connack = { type: 'connack', sessionPresent: broker.links.length > 1, properties };
      const answer = packet.type === 'connect' ? connack : usualAnswer(packet);
      if (answer) link.write(answer);
    };
  };
}

/** Moves virtual time on, whenever the client has nothing else to do, until `isDone`. */
export async function until(isDone) {
  for (let timers = 0; timers < 2000; timers++) {
    await settle();
    if (isDone()) return;
    jest.advanceTimersToNextTimer();
  }
  throw new Error(`it never came true that ${isDone}`);
}
