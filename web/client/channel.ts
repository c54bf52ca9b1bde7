import { Emitter, isolate } from "./emitter";

export interface Member {
  id: string;
  info: unknown;
}

type ListenerForAll = (name: string, data: unknown) => void;

export class Channel extends Emitter {
  /** Each member's info by id. Only a presence channel has any. */
  readonly members = new Map<string, unknown>();
  /** @internal */
  state: "pending" | "deferred" | "subscribed" | "refused" = "pending";
  private readonly listenersForAll = new Set<ListenerForAll>();

  constructor(readonly name: string) {
    super();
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
    const members = [...this.members].map(([id, info]) => ({ id, info }));
    this.emit("parkd:subscription_succeeded", { count: members.length, members });
  }

  /** @internal */
  receive(name: string, data: unknown): void {
    if (name === "parkd:members") return this.replaceMembers(data as Member[]);
    if (name === "parkd:member_added") return this.add(data as Member);
    if (name === "parkd:member_removed") return this.remove((data as Member).id);
    this.emit(name, data);
    for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data));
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
