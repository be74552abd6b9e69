/** The law that every link makes progress: on links that keep breaking, the work ends within a bound that follows from it. */

/** A link carries a few messages, so this many for each leaves room for links that only bring a resend or an answer. */
const LINKS_FOR_EACH_MESSAGE = 2;
/** For subscribing, and for the trials that links which keep ending bring about. */
const SPARE_LINKS = 10;
/** A job comes again if its acknowledgement is lost with a link, but most acknowledgements get through. */
const READS_OF_EACH_JOB = 3;

/** Gives the rule and the words for the work that is left, if there is any. It fails the run once the bound is passed. */
export function workLeft(world) {
  const { poorLinks, program, outbound, links, brokers } = world;
  const isWorking = program.subscriptions.length > 0 && program.subscriptions.every(({ isReadAtOnce }) => isReadAtOnce);
  if (!poorLinks || !isWorking) return undefined;
  const { queued = [], unacknowledged = new Map() } = brokers[0].session ?? {};
  const jobsLeft = queued.length + unacknowledged.size;
  const left = jobsLeft > 0 ? `${jobsLeft} of ${world.incomingCount} jobs are not acknowledged` : outbound.missing();
  if (!left) return undefined;

  const linkCount = links.length - poorLinks.linksBefore;
  const reads = program.subscriptions.reduce((sum, { handovers }) => sum + handovers.length, 0);
  const mostLinks = SPARE_LINKS + LINKS_FOR_EACH_MESSAGE * (world.incomingCount + outbound.count);
  // A resend under a new id is always handed over, and acknowledgements may be lost behind the client's own messages.
  const mayRepeatFreely = brokers[0].habits.numbersAfresh || outbound.count > 0;
  if (linkCount > mostLinks || (!mayRepeatFreely && reads > READS_OF_EACH_JOB * world.incomingCount)) {
    world.fail('every link makes progress', `after ${linkCount} links and ${reads} hand-overs, ${left}`);
  }
  return ['every link makes progress', left];
}
