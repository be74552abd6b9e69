/** Judges what a process does to the filters that an earlier one has left in the session. */

/** A `subscribe()` that fails must not end one: the broker would queue nothing for the next try, and nobody would be told. */
export function checkUnsubscribe({ world, program, isInherited, link }, filter) {
  const isLeftBy = ({ subscriptions }) =>
    subscriptions.some(({ state, filters }) => state === 'live' && filters.has(filter));
  if (!isInherited || world.brokers.length > 1 || !world.programs.some((one) => one !== program && isLeftBy(one)))
    return;
  if (program.unsubscribed.has(filter) || program.taps.some((tap) => tap.filter === filter)) return;
  const calls = program.subscriptions.filter(({ asked }) => asked.includes(filter));
  const hasAllFailed = calls.every(({ handle, step }) => !handle && step.reader?.style !== 'listen');
  if (hasAllFailed)
    world.fail('nothing is lost', `link ${link.number} ends ${filter}, which an earlier process had left`);
}
