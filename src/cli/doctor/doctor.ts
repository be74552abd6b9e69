import { ADVICE } from '../../base/advice.js';
import type { ClientOptions } from '../../index.js';
import { adviceInFlags } from '../advice.js';
import { Failure, messageOf } from '../failure.js';
import type { Output } from '../output.js';
import { Stop } from '../stop.js';
import { loginOptions } from '../target.js';
import { checkFlags, inSenderFlags, senderFlags, type DoctorFlags } from './flags.js';
import { reception } from './reception.js';
import { Report } from './report.js';
import { roundTrip } from './round-trip.js';
import { Steps } from './steps.js';
import { leave, visit, type Visit } from './visit.js';

/** Resolves with the exit status. */
export async function doctor(url: string, flags: DoctorFlags, output: Output): Promise<number> {
  if (/,\s*[a-z+]+:\/\//i.test(url)) throw new Failure('doctor examines one broker at a time');
  checkFlags(flags);
  const options = await loginOptions([{ url }], flags);
  const report = new Report(output);
  const stop = new Stop();
  const check = await checkOf(url, flags, report, stop);
  const first = await visit(options, flags, report, stop.signal);
  if (!first) return stop.status || 1;

  try {
    const isWell = await stop.during(check(first));
    if (isWell === undefined) return stop.status;
    if (first.info) report.limits(first.info);
    if (first.needsMqtt311) report.cure(adviceInFlags(ADVICE.useMqtt311));
    return isWell && !first.needsMqtt311 ? 0 : 1;
  } finally {
    await leave(first);
  }
}

/** What follows connecting. The sender's files are read now, so that a mistake in them comes to light first. */
async function checkOf(
  url: string,
  flags: DoctorFlags,
  report: Report,
  stop: Stop,
): Promise<(first: Visit) => Promise<boolean>> {
  const steps = new Steps(report, flags.timeout, stop.signal);
  const { receive: topic, message = '' } = flags;
  if (topic === undefined) return (first) => roundTrip(first, flags.topic, steps);

  const own = senderFlags(flags);
  const options = await senderOptions(url, own);
  const probe = { topic, payload: Buffer.from(message), hasOwnId: flags.id !== undefined };
  return (first) => {
    const protocolVersion = first.info?.protocolVersion;
    const visitAsSender = (): Promise<Visit | undefined> =>
      visit(options, { ...own, protocolVersion }, report.ofSender(), stop.signal);
    return reception(first, { ...probe, visitAsSender }, steps, report);
  };
}

async function senderOptions(url: string, flags: DoctorFlags): Promise<ClientOptions> {
  try {
    // The broker's own login outranks one in its URL, which is the first login's. A blank one is none.
    return await loginOptions([{ url, username: flags.username ?? '', password: flags.pw ?? '' }], flags);
  } catch (thrown) {
    throw new Failure(inSenderFlags(messageOf(thrown)));
  }
}
