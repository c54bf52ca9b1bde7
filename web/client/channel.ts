import { DeltaChain } from "../core/delta";
import { Emitter, type EventDetails, isolate } from "./emitter";
import type { BrokerRecord, ChannelEntry } from "./transports";

export interface Member {
  id: string;
  info: unknown;
}

export interface SubscribeOptions {
  /** Begins with this many of the channel's latest events, unless a saved cursor names the channel. */
  last?: number;
  /** Only events that pass this filter are sent. */
  filter?: object;
  /** Has events sent as their differences from the one before. Listeners still get whole data. */
  delta?: boolean;
}

type ListenerForAll = (name: string, data: unknown, details: EventDetails) => void;
type Publisher = (channel: Channel, event: string, data: unknown) => Promise<void>;

export class Channel extends Emitter {
  /** Each member's info by id. Only a presence channel has any. */
  readonly members = new Map<string, unknown>();
  /** @internal */
  state: "pending" | "deferred" | "subscribed" | "refused" = "pending";
  private readonly listenersForAll = new Set<ListenerForAll>();
  private readonly filter?: object;
  private readonly deltas?: DeltaChain;
  /** Where it begins. Once it is subscribed, the client's cursor knows its position. */
  private beginning: { last?: number; cursor?: string };

  /** @internal */
  constructor(readonly name: string, { last, filter, delta }: SubscribeOptions, savedCursor: string | undefined, private readonly publisher: Publisher) {
    super();
    this.filter = filter;
    if (delta) this.deltas = new DeltaChain();
    // The client's cursor may still name the channel from an earlier subscription.
    this.beginning = { last, cursor: savedCursor ?? (last ? "" : undefined) };
  }

  /** Sends an event to the channel's other subscribers. Its name begins with `client-`. */
  publish(event: string, data: unknown = null): Promise<void> {
    return this.publisher(this, event, data);
  }

  /** @internal */
  get isPresence(): boolean {
    return this.name.startsWith("presence-");
  }

  /** @internal */
  get unusedCursor(): string | undefined {
    return this.beginning.cursor;
  }

  /** @internal */
  entry(clientCursor: string): ChannelEntry {
    const { last, cursor } = this.beginning;
    const members = (this.isPresence && this.state === "pending") || undefined;
    const options = { last, cursor: cursor === clientCursor ? undefined : cursor, filter: this.filter, delta: this.deltas && true, members };
    return Object.values(options).some((value) => value !== undefined) ? { name: this.name, ...options } : this.name;
  }

  /** @internal */
  refuse(error: Error): void {
    this.state = "refused";
    this.emit("parkd:subscription_error", error);
  }

  /** Listens to every published event. Returns a function that ends that. */
  onAll(listener: ListenerForAll): () => void {
    this.listenersForAll.add(listener);
    return () => void this.listenersForAll.delete(listener);
  }

  /** @internal */
  confirm(): void {
    if (this.state !== "pending") return;
    this.state = "subscribed";
    this.beginning = {};
    const members = [...this.members].map(([id, info]) => ({ id, info }));
    this.emit("parkd:subscription_succeeded", { count: members.length, members });
  }

  /** @internal */
  receive(record: BrokerRecord): void {
    const { event: name, id = "", tags = {}, user_id: sender } = record;
    const data = this.deltas ? this.deltas.dataOf(record) : record.data;
    if (name === "parkd:members") return this.replaceMembers(data as Member[]);
    if (name === "parkd:member_added") return this.add(data as Member);
    if (name === "parkd:member_removed") return this.remove((data as Member).id);
    const details = { id, tags, sender };
    this.emit(name, data, details);
    for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data, details));
  }

  /** A list after a reconnect or a gap shows as the joins and leaves that were missed. */
  private replaceMembers(members: Member[]): void {
    const present = new Set(members.map(({ id }) => id));
    for (const id of [...this.members.keys()]) if (!present.has(id)) this.remove(id);
    for (const member of members) this.add(member);
  }

  private add({ id, info }: Member): void {
    const isNew = !this.members.has(id);
    this.members.set(id, info);
    if (isNew && this.state === "subscribed") this.emit("parkd:member_added", { id, info });
  }

  private remove(id: string): void {
    const info = this.members.get(id);
    if (this.members.delete(id)) this.emit("parkd:member_removed", { id, info });
  }
}
