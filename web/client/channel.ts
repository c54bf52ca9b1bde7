import type { EventDetails, Hold } from "../core/hold";
import type { Member } from "../core/members";
import { isolate } from "./driver";
import { Emitter, type Untyped } from "./emitter";

/** Code that was written for untyped data may read any field of it. */
export type Open<Fields> = Fields & Record<string, Untyped>;

/** It has a numeric `status` if the broker or the auth endpoint has answered. */
export type ClientError = Open<Error>;

/** The events of a channel that has no type: any name, with any data. */
export type AnyEvents = Record<string, Untyped>;

/** What a channel itself reports. */
export interface OwnEvents<Info = Untyped> {
  "parkd:subscription_succeeded": { count: number; members: Member<Info>[] };
  "parkd:subscription_error": ClientError;
  "parkd:member_added": Member<Info>;
  "parkd:member_removed": Member<Info>;
  "parkd:gap": undefined;
  "parkd:truncated": undefined;
  /** What `load` has resolved to. The events that were held come right after this. */
  "parkd:loaded": Untyped;
  "parkd:load_error": ClientError;
  "parkd:unsubscribed": undefined;
}

/** A channel's type may name `parkd:loaded` too, and then gives that a type. */
export type ChannelEvents<Events, Info> = {
  [Name in keyof Events | keyof OwnEvents]: Name extends keyof OwnEvents
    ? Name extends "parkd:loaded" & keyof Events ? Events[Name] : OwnEvents<Info>[Name]
    : Events[Name & keyof Events];
};

type ListenerForAll = (name: string, data: unknown, details: EventDetails) => void;

/** @internal */
export interface ChannelOwner {
  publish(hold: Hold, event: string, data: unknown): Promise<void>;
  release(hold: Hold): void;
}

/** `Events` gives the type of the data for each event's name, and `Info` that of a member's info. */
export class Channel<Events = AnyEvents, Info = Untyped> extends Emitter<ChannelEvents<Events, Info>> {
  readonly name: string;
  /** Each member's info by id. Only a presence channel has any. */
  readonly members: Map<string, Info>;
  /** @internal */
  readonly hold: Hold;
  /** @internal */
  protected readonly owner: ChannelOwner;
  private readonly listenersForAll = new Set<ListenerForAll>();

  /** @internal */
  constructor(hold: Hold, owner: ChannelOwner) {
    super();
    this.hold = hold;
    this.owner = owner;
    this.name = hold.subscription.name;
    this.members = hold.subscription.members.byId as Map<string, Info>;
  }

  /** Sends an event to the channel's other subscribers. Its name begins with `client-`. */
  publish<Name extends keyof Events & string>(event: Name, data?: Events[Name]): Promise<void> {
    return this.owner.publish(this.hold, event, data ?? null);
  }

  /** Listens to every published event. Returns a function that ends that. */
  onAll(listener: ListenerForAll): () => void {
    this.listenersForAll.add(listener);
    return () => void this.listenersForAll.delete(listener);
  }

  /** @internal */
  override emit(name: string, data?: unknown, details?: EventDetails): void {
    super.emit(name, data, details);
    if (!details) return;
    for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data, details));
  }
}

/** One user's hold on a channel, with listeners of its own. */
export class HeldChannel<Events = AnyEvents, Info = Untyped> extends Channel<Events, Info> {
  /** The channel's position, from which a later hold can go on with the `cursor` option. */
  get cursor(): string | undefined {
    const { subscription, loader, shortfall, isReleased } = this.hold;
    // Until a load has ended or a gap has been told, the app's data goes with no position.
    const isInStep = subscription.hasBegun && !isReleased && !loader?.isLoading && !shortfall;
    return isInStep ? subscription.position?.cursor : undefined;
  }

  /** Its listeners hear nothing more. The channel is left when its last hold has been released. */
  release(): void {
    this.owner.release(this.hold);
  }
}
