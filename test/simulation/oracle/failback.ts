/** Judges the way back to the first broker: when it is tried, when the working link is left, and what that repeats. */

/** Whether this link may send CONNECT beside the one in use. */
export function isFailbackDue({ settings, brokers, loop }, link, present) {
  const isOld = loop.now - present.acceptedAt >= settings.reconnect.failbackAfterMs;
  return isOld && link.broker === brokers[0] && present.link.broker !== brokers[0];
}

/** Whether anything but a failback may have made the client leave this link by choice. */
export function hadOtherCauseToLeave({ program, wasToldToLeave, lastArrival }) {
  return program.state !== 'open' || wasToldToLeave || program.hasRenewed || lastArrival?.mayBePassedOver;
}

/** The broker that is left sends again what has no PUBREC, and by then the client has forgotten it. */
export function checkLeftBehind({ program }, unacknowledged) {
  for (const arrival of unacknowledged.filter(({ qos }) => qos === 2)) {
    arrival.isLeftByFailback = true;
    if ([arrival, ...arrival.repeats].some(({ handovers }) => handovers.length > 0))
      program.inbound.fail('failback', arrival, 'was handed over at QoS 2, and its link was left before its PUBREC');
  }
}

/** Whether the broker that a failback has left may pass on this message too. */
export function isDoubledByFailback({ qos, sent, takenBy }, { predecessor }) {
  if (qos < 2 || !predecessor?.isLeftByFailback || sent?.era !== predecessor.era || sent.isRefused) return false;
  return takenBy.some(({ era }) => era === predecessor.era);
}

export function failbackLeft({ settings, brokers, link }) {
  const isAway = settings.reconnect.failbackAfterMs !== undefined && link.broker !== brokers[0];
  return isAway ? 'the client has not returned to the first broker' : undefined;
}
