// One channel, its holds and its position. Only this file changes a position.

import type { Agenda, Task } from "./agenda";
import { DeltaChain } from "./delta";
import { HeldEvents } from "./held";
import type { EventDetails, Hold, Notice, SubscribeOptions } from "./hold";
import { type Member, type MemberChange, Members } from "./members";
import type { Position } from "./position";
import type { BrokerRecord, ChannelEntry, ChannelOptions } from "./protocol";

interface HeldEvent {
  name: string;
  data: unknown;
  details: EventDetails;
  /** Where the channel stands once this has been handed over. */
  position?: Position;
}

/** A channel that is pending or subscribed is read whenever the token allows it. */
type State = "pending" | "subscribed" | "refused" | "released";

const GUARDED = /^(private-|presence-|user_props_changed\.|#)/;

export class Subscription {
  state: State = "pending";
  readonly holds = new Set<Hold>();
  /** The app's settings can guard other channels too, which shows when the broker refuses one. */
  needsToken: boolean;
  /** Whether the next poll has to ask for the members. */
  needsMembers: boolean;
  /** Whether the broker has ever agreed to it, and so has fixed its start. */
  hasBegun = false;
  /** Whether a hold that takes published events has been told that it has succeeded. */
  hasServedReader = false;
  private handed?: Position;
  private hasLeftStart = false;
  private readonly held = new HeldEvents<HeldEvent>();
  private readonly deltas = new DeltaChain();
  private error?: Error;
  private pause?: Task;
  private refusalsInARow = 0;

  constructor(
    private readonly agenda: Agenda<Notice>,
    readonly name: string,
    readonly options: SubscribeOptions,
    savedCursor: string | undefined,
    readonly members = new Members(),
  ) {
    const cursor = options.cursor || savedCursor;
    this.handed = cursor ? { cursor, names: [name] } : undefined;
    this.needsToken = GUARDED.test(name);
    this.needsMembers = this.isPresence;
  }

  get isPresence(): boolean {
    return this.name.startsWith("presence-");
  }

  get isWanted(): boolean {
    return this.state === "pending" || this.state === "subscribed";
  }

  /** Everything up to here has been handed to the listeners, or reported as a gap. */
  get position(): Position | undefined {
    return this.handed;
  }

  /** Where the broker has to go on, which is after the events that are held. */
  get received(): Position | undefined {
    return this.held.newest?.position ?? this.handed;
  }

  /** `commonCursor` is the request's own, which may name the channel from an earlier subscription. */
  entry(commonCursor: string): ChannelEntry {
    const cursor = this.received?.cursor ?? "";
    const options: ChannelOptions = {
      cursor: cursor === commonCursor ? undefined : cursor,
      last: this.hasBegun ? undefined : this.options.last,
      must_resume: (!this.hasBegun && Boolean(this.options.cursor)) || undefined,
      filter: this.options.filter,
      delta: this.options.delta || undefined,
      members: this.needsMembers || undefined,
    };
    const isPlain = Object.values(options).every((value) => value === undefined);
    return isPlain ? this.name : { name: this.name, ...options };
  }

  add(hold: Hold): void {
    const { cursor, last } = hold.options;
    if (cursor) {
      const isStillThere = cursor === this.options.cursor && !this.hasLeftStart;
      if (!isStillThere && cursor !== this.handed?.cursor) hold.shortfall = "gap";
    } else if (last && (this.hasLeftStart || last > (this.options.last ?? 0))) {
      hold.shortfall = "truncated";
    }
    hold.subscription = this;
    this.holds.add(hold);
    if (this.state === "subscribed") this.greet(hold);
    if (this.error) this.agenda.notify({ hold, name: "parkd:subscription_error", data: this.error });
  }

  /** The broker has agreed to it. A presence channel also needs its members for that. */
  confirm(): void {
    if (this.state !== "pending" || this.needsMembers) return;
    this.state = "subscribed";
    this.hasBegun = true;
    this.error = undefined;
    this.refusalsInARow = 0;
    for (const hold of this.holds) this.greet(hold);
  }

  /** It keeps its position, in case the app has it tried again. */
  refuse(error: Error): void {
    if (!this.isWanted) return;
    this.error = undefined;
    this.interrupt(error);
    this.state = "refused";
  }

  /** For a cause that may pass, such as a full room. */
  refuseForNow(error: Error): void {
    if (!this.isWanted) return;
    this.interrupt(error);
    this.state = "refused";
    this.pause = this.agenda.backOff(this.refusalsInARow++, () => this.endPause());
  }

  endPause(): void {
    if (this.pause && this.state === "refused") this.state = "pending";
    this.pause?.cancel();
    this.pause = undefined;
  }

  /** Tells the listeners of an error once, and goes on trying. */
  interrupt(error: Error): void {
    if (!this.isWanted || this.error) return;
    this.state = "pending";
    this.error = error;
    this.needsMembers = this.isPresence;
    this.tell("parkd:subscription_error", error);
  }

  retry(): void {
    this.endPause();
    if (this.state === "refused") this.state = "pending";
    this.error = undefined;
  }

  take(record: BrokerRecord): void {
    if (this.state === "released") return;
    switch (record.event) {
      case "parkd:gap":
        return this.reportGap();
      case "parkd:members":
        this.announce(this.members.replace(record.data as Member[]));
        this.needsMembers = false;
        return this.confirm();
      case "parkd:member_added":
        return this.announce(this.members.add(record.data as Member));
      case "parkd:member_removed":
        return this.announce(this.members.remove((record.data as Member).id));
      default:
        return this.hold(record);
    }
  }

  /** Everything up to `position` has been taken. It counts once that has been handed over. */
  advance(position: Position): void {
    if (this.state === "released") return;
    const newest = this.held.newest;
    if (newest) newest.position = position;
    else this.handed = position;
  }

  /** Hands the oldest event to the listeners. Returns false if there is none, or it has to wait. */
  handOver(): boolean {
    if (this.held.isEmpty || this.state !== "subscribed") return false;
    if ([...this.holds].some(({ loader }) => loader?.isLoading)) return false;
    const { name, data, details, position } = this.held.shift() as HeldEvent;
    this.handed = position ?? this.handed;
    this.hasLeftStart = true;
    for (const hold of this.readers()) this.agenda.notify({ hold, name, data, details });
    return true;
  }

  reportTruncated(): void {
    this.hasLeftStart = true;
    this.report("truncated", this.readers());
  }

  /** The holds that take published events. */
  readers(): Hold[] {
    return [...this.holds].filter(({ options }) => !options.membersOnly);
  }

  private hold(record: BrokerRecord): void {
    const { event: name, id = "", tags = {}, user_id: sender } = record;
    const data = this.deltas.dataOf(record);
    if (this.held.isFull) this.reportGap();
    this.held.push({ name, data, details: { id, tags, sender } });
  }

  /** What is held is older than what the next load will read, so the gap covers it too. */
  private reportGap(): void {
    this.handed = this.received;
    this.held.clear();
    this.hasLeftStart = true;
    this.report("gap", this.readers());
  }

  private report(loss: "gap" | "truncated", holds: Hold[]): void {
    for (const hold of holds) {
      if (loss === "gap") hold.loader?.invalidate();
      this.agenda.notify({ hold, name: `parkd:${loss}` });
    }
    if (holds.length > 0) this.agenda.notify({ name: loss, data: { channel: this.name } });
  }

  private greet(hold: Hold): void {
    this.hasServedReader ||= !hold.options.membersOnly;
    const members = this.members.list();
    const data = { count: members.length, members };
    this.agenda.notify({ hold, name: "parkd:subscription_succeeded", data });
    if (hold.shortfall) this.report(hold.shortfall, [hold]);
    hold.shortfall = undefined;
  }

  /** Members are no part of what `load` reads, so their changes are never held. */
  private announce(changes: MemberChange[]): void {
    for (const { name, member } of changes) {
      // The members that it begins with are in the notice that it has succeeded.
      if (this.state === "subscribed" || name === "parkd:member_removed") this.tell(name, member);
    }
  }

  private tell(name: string, data: unknown): void {
    for (const hold of this.holds) this.agenda.notify({ hold, name, data });
  }
}
