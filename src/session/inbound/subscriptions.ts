import { ignore, type Settler } from '../../base/abort.js';
import { invalidArgument, MqttError } from '../../base/error.js';
import { List, Slot } from '../../base/list.js';
import type { FilterRequest, QoS, UserProperty } from '../../wire/packets.js';
import type { Context } from '../context.js';
import type { PacketIds } from '../packet-ids.js';
import { FilterExchange, verb, type Change } from './filter-exchange.js';
import type { Intake } from './intake.js';
import type { Member, Route } from './router.js';
import type { Stream } from './stream.js';

/** A `subscribe()` that awaits its SUBACKs. */
interface Joining extends Settler<void> {
  readonly number: number;
  readonly changes: Map<Route, Slot<Change>>;
}

/** How much the broker can be trusted to have our subscriptions. */
export type Standing = 'kept' | 'doubtful' | 'elsewhere' | 'lost';

/** Which subscriptions are members of which filters, and what the broker must be told to match that. */
export class Subscriptions {
  readonly exchange: FilterExchange;
  readonly #joining = new Map<Stream, Joining>();
  #calls = 0;
  /** Subscriptions just made, each with the latest call that was under way then: they may be awaited together. */
  #justJoined: { stream: Stream; lastCall: number }[] = [];
  /** Those who wait for an UNSUBACK. They need not wait out an outage. */
  readonly #leaving = new List<Slot<() => void>>();
  #online = false;

  constructor(
    private readonly context: Context,
    ids: PacketIds,
    private readonly intake: Intake,
  ) {
    this.exchange = new FilterExchange(ids, intake.router);
  }

  /** Returns a function that undoes it, for use before it has settled. */
  subscribe(
    stream: Stream,
    requests: readonly FilterRequest[],
    userProperties: readonly UserProperty[] | undefined,
    settler: Settler<void>,
  ): () => void {
    const { router } = this.intake;
    for (const request of requests) refuseConflict(router.find(request.filter), request);
    const joining: Joining = { ...settler, number: ++this.#calls, changes: new Map() };
    this.#joining.set(stream, joining);
    for (const request of requests) {
      const route = router.open(request.filter);
      const member: Member = { stream, request, userProperties, established: false, replay: undefined };
      route.setMembers([...route.members, member]);
      stream.routes.push(route);
      joining.changes.set(route, this.exchange.add(this.#subscribing(route, member)));
    }
    this.intake.strays.subscribed(stream.routes);
    this.context.wake();
    return () => this.#undo(stream);
  }

  /** Ends one subscription. Its filters go on for any others. */
  async end(stream: Stream): Promise<void> {
    await Promise.all([...stream.routes].map((route) => this.#leave(route, [stream])));
    if (stream.ending?.error && !this.intake.inbox.rest.ending) this.intake.inbox.end(stream, undefined);
  }

  /** Ends filters for every subscription that has them, and at the broker even if none has. */
  async unsubscribe(filters: readonly string[]): Promise<void> {
    const routes = filters.map((filter) => this.intake.router.open(filter));
    const answers = routes.map((route) => {
      route.onBroker = true;
      const streams = route.streams.filter(({ bypass }) => !bypass);
      return this.#leave(route, streams);
    });
    this.intake.strays.unsubscribed(routes);
    await Promise.all(answers);
  }

  attach(standing: Standing): void {
    this.#online = true;
    if (standing === 'kept') return;
    const { router } = this.intake;
    if (standing === 'lost') router.unnamed = undefined;
    const live = router.all().filter(({ members }) => members.some(({ established }) => established));
    this.exchange.restore(live.map((route) => this.#restoring(route, standing)));
    if (standing !== 'elsewhere') return;
    // This broker may have an older session of ours, which never heard that these have ended.
    for (const route of router.retired) this.exchange.add(this.#unsubscribing(route, ignore, ignore));
  }

  detach(): void {
    this.#online = false;
    this.exchange.detach();
    for (const slot of this.exchange.pending()) {
      const { kind, route } = slot.value;
      const isWanted = route.streams.some((stream) => this.#joining.get(stream)?.changes.get(route) === slot);
      if (kind === 'subscribe' && !isWanted) slot.leave();
      // A later SUBSCRIBE has been answered, so the broker had this. Sent again, it would undo that.
      if (kind !== 'unsubscribe' || !route.members.some(({ established }) => established)) continue;
      slot.leave();
      slot.value.succeeded(0);
    }
    for (const { value: stopWaiting } of this.#leaving.takeAll()) stopWaiting();
    this.#unreserve();
  }

  /** While there is no link: gives up the change for which the broker keeps closing it. */
  condemn(change: Change, explanation: string, details: object): void {
    const slot = this.exchange.pending().find(({ value }) => value === change);
    slot?.leave();
    change.failed(new MqttError('poison', `cannot ${verb(change)}: ${explanation}`, details));
  }

  /** With `messagesFollow`, what has not been sent still goes: it was called before them. */
  close(error: MqttError, messagesFollow: boolean): void {
    for (const { reject, changes } of this.#joining.values()) {
      reject(error);
      if (!messagesFollow) for (const slot of changes.values()) slot.leave();
    }
    this.#joining.clear();
    this.#justJoined = [];
  }

  #subscribing(route: Route, member: Member): Change {
    const { stream, request, userProperties } = member;
    return {
      kind: 'subscribe',
      route,
      userProperties,
      // The broker knows one subscription for a filter, so to it a newcomer is never new.
      request: () => ({
        ...request,
        qos: highestQos(route.members),
        retainHandling: request.retainHandling === 1 && route.members[0] !== member ? 0 : request.retainHandling,
      }),
      sent: () => {
        route.onBroker = true;
        if (request.retainHandling !== 2) member.replay = 'current';
      },
      succeeded: (reasonCode) => {
        route.granted = reasonCode as QoS;
        route.isGranted = true;
        for (const other of route.members) if (other.established && other.replay) other.replay = 'overtaken';
        member.established = true;
        this.#answered(stream, route);
      },
      failed: (error) => {
        if (!route.isGranted && route.members.every((other) => other === member)) route.onBroker = false;
        const joining = this.#joining.get(stream);
        if (!joining?.changes.has(route)) return;
        joining.reject(error);
        this.#undo(stream);
      },
    };
  }

  #restoring(route: Route, standing: Standing): Change {
    const { request, userProperties } = route.members[0];

    for (const member of route.members) {
      if (member.replay) member.replay = 'current';
      member.stream.replayed = undefined;
    }
    // If the broker does have it, a replay would repeat what the readers have had.
    const handling = Math.max(standing === 'doubtful' ? 1 : 0, Math.min(...route.members.map(retainHandlingOf)));
    return {
      kind: 'restore',
      route,
      userProperties,
      request: () => ({ ...request, qos: highestQos(route.members), retainHandling: handling as 0 | 1 | 2 }),

      succeeded: (reasonCode) => void (route.granted = reasonCode as QoS),
      failed: (error) => {
        const streams = route.members.filter(({ established }) => established).map(({ stream }) => stream);
        if (streams.length === 0) return;
        this.context.log.warn({ filter: route.filter, err: error }, `a subscription has ended: ${error.message}`);
        route.onBroker = streams.length < route.members.length;
        for (const stream of streams) this.#revoke(stream, error);
      },
    };
  }

  #unsubscribing(route: Route, resolve: () => void, reject: (error: MqttError) => void): Change {
    return {
      kind: 'unsubscribe',
      route,
      userProperties: undefined,
      succeeded: () => {
        if (route.members.length === 0) this.intake.router.retire(route);
        resolve();
      },
      failed: (error) => {
        this.context.log.warn({ filter: route.filter, err: error }, error.message);
        // The broker will go on sending, and those messages must not vanish unreported.
        if (route.members.length === 0) this.intake.router.forget(route);
        reject(error);
      },
    };
  }

  #answered(stream: Stream, route: Route): void {
    const joining = this.#joining.get(stream);
    if (!joining?.changes.delete(route) || joining.changes.size > 0) return;
    this.#joining.delete(stream);
    joining.resolve();
    this.#justJoined.push({ stream, lastCall: this.#calls });
    this.#unreserve();
  }

  /** A reader that follows `await subscribe()` has started by the end of the tick. */
  #unreserve(): void {
    if (this.#justJoined.length === 0) return;
    const oldestCall = this.#online ? (this.#joining.values().next().value?.number ?? Infinity) : Infinity;
    if (this.#justJoined[0].lastCall >= oldestCall) return;
    const count = this.#justJoined.findIndex(({ lastCall }) => lastCall >= oldestCall);
    const settled = this.#justJoined.splice(0, count < 0 ? Infinity : count);
    this.context.clock.afterTick(() => settled.forEach(({ stream }) => this.intake.inbox.unreserve(stream)));
  }

  /** Takes back a subscription that was never made. A backlog that it had adopted is not its to discard. */
  #undo(stream: Stream): void {
    const joining = this.#joining.get(stream);
    if (!joining) return;
    this.#joining.delete(stream);
    for (const slot of joining.changes.values()) slot.leave();
    for (const route of [...stream.routes]) this.#dropMembers(route, [stream]).catch(ignore);
    this.intake.strays.giveBack(stream);
    this.intake.inbox.end(stream, undefined);
    this.#unreserve();
  }

  #revoke(stream: Stream, error: MqttError): void {
    if (this.#joining.has(stream)) {
      this.#joining.get(stream)?.reject(error);
      this.#undo(stream);
      return;
    }
    for (const route of [...stream.routes]) this.#dropMembers(route, [stream]).catch(ignore);
    this.intake.inbox.unreserve(stream);
    this.intake.inbox.end(stream, error);
  }

  #leave(route: Route, streams: readonly Stream[]): Promise<void> {
    const answer = this.#dropMembers(route, streams);
    for (const stream of streams) {
      this.#joining.get(stream)?.changes.get(route)?.leave();
      this.#answered(stream, route);
      if (stream.routes.length === 0) this.intake.inbox.end(stream, undefined);
    }
    return answer;
  }

  #dropMembers(route: Route, streams: readonly Stream[]): Promise<void> {
    route.setMembers(route.members.filter(({ stream }) => !streams.includes(stream)));
    for (const stream of streams) stream.routes.splice(stream.routes.indexOf(route), 1);
    if (route.members.length > 0 || (!this.#online && route.unsubscribing?.list)) return Promise.resolve();
    if (!route.onBroker) {
      this.intake.router.forget(route);
      return Promise.resolve();
    }
    return new Promise((resolve, reject) => {
      const stopWaiting = (error?: MqttError): void => {
        slot.leave();
        if (error) reject(error);
        else resolve();
      };
      const slot = new Slot(stopWaiting);
      route.unsubscribing = this.exchange.add(this.#unsubscribing(route, stopWaiting, stopWaiting));
      if (this.#online) this.#leaving.push(slot);
      else resolve();
      this.context.wake();
    });
  }
}

function highestQos(members: readonly Member[]): QoS {
  return Math.max(0, ...members.map(({ request }) => request.qos)) as QoS;
}

function retainHandlingOf({ request }: Member): number {
  return request.retainHandling;
}

/** The broker keeps one set of options for a filter, so the newcomer's would silently replace the others'. */
function refuseConflict(route: Route | undefined, request: FilterRequest): void {
  const existing = route?.members.at(0)?.request;
  for (const option of ['noLocal', 'retainAsPublished'] as const) {
    if (!existing || existing[option] === request[option]) continue;
    const problem = `"${request.filter}" is already subscribed with ${option}: ${existing[option]}`;
    throw invalidArgument(`${problem}. Use the same value, or unsubscribe first`);
  }
}
