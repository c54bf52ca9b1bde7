// The plug-in as a state machine, which stands between the connection and the rest of pusher-js.
// docs/resume.md describes the messages.

import { Agenda, type Load, type Output, REQUEST_MILLIS, type Result, type Task } from "../core/agenda";
import { HeldEvents } from "../core/held";
import { Loader } from "../core/loader";

export interface FollowOptions {
  /** Begins at this cursor, which the backend fetched before it read the page's data. */
  cursor?: string | null;
  /**
   * Reads the page's data, at first and after each gap. The channel's events wait until it has
   * resolved. With `cursor` the page has its data already, so it is called only after a gap.
   */
  load?: Load;
}

export interface Message {
  event: string;
  channel?: string;
  data?: unknown;
}

/** The data of `pusher:subscribe`. */
export interface SubscribeRequest {
  channel: string;
}

interface PositionFrame {
  resumed?: boolean;
  gap?: boolean;
  now?: string;
  next?: string[];
}

/** What the core may read of pusher-js. */
export interface Channels {
  /** The object that has the app's handlers. An app that leaves a channel and takes it again gets a new one. */
  targetOf(name: string): object | undefined;
  isSubscribed(name: string): boolean;
}

export type Notice =
  | { kind: "message"; message: Message }
  | { kind: "repeat"; subscription: Subscription; request: SubscribeRequest }
  | { kind: "event"; subscription: Subscription; name: string; data?: unknown };

export interface Subscription {
  readonly name: string;
  readonly target: object;
  /** From here on, a subscription that does not resume has a gap. */
  hasBegun: boolean;
  /** The position after all that has arrived, held events included. */
  cursor?: string;
  /** The cursors of the frames that are about to come, the first one last. */
  coming: string[];
  /** The last position frame before the subscription succeeds. Earlier ones are of an earlier subscription. */
  opening?: PositionFrame;
  /** It runs until the server has answered the request to subscribe. */
  repeatTimer?: Task;
  readonly held: HeldEvents<Message>;
  readonly loaders: Set<Loader>;
}

export const GAP = "parkd:gap";
const POSITION = "pusher_internal:parkd_position";
const SUCCEEDED = "pusher_internal:subscription_succeeded";
const REFUSED = "pusher:subscription_error";
const MAX_EARLIER_SOCKETS = 16;

export class Core {
  private readonly agenda = new Agenda<Notice>();
  private readonly subscriptions = new Map<string, Subscription>();
  /** Those that have a loader or a held event. The others need no attention between messages. */
  private readonly loading = new Set<Subscription>();
  /** The present connection's id comes last. A replay leaves out what was kept from the earlier ones. */
  private sockets: string[] = [];

  constructor(private readonly channels: Channels) {}

  noteConnected(socketId: string): void {
    this.sockets = [...this.sockets.slice(-MAX_EARLIER_SOCKETS), socketId];
  }

  /** If the app has ended the connection, no load is retried until it connects again. */
  noteDisconnected(isByApp: boolean): void {
    for (const subscription of this.subscriptions.values()) {
      subscription.coming = [];
      subscription.opening = undefined;
      subscription.repeatTimer?.cancel();
      if (isByApp) subscription.loaders.forEach((loader) => loader.suspend());
    }
  }

  /**
   * Returns the request with all that the channel needs to resume. pusher-js does not notice when
   * a message of its HTTP fallback is lost, so this depends on no other, and is repeated if need be.
   */
  prepare(request: SubscribeRequest): object {
    const subscription = this.find(request.channel);
    if (!subscription || this.channels.isSubscribed(request.channel)) return request;
    const repeat = (): void => this.agenda.notify({ kind: "repeat", subscription, request });
    subscription.repeatTimer?.cancel();
    subscription.repeatTimer = this.agenda.after(REQUEST_MILLIS, repeat);
    const { cursor } = subscription;
    return { ...request, parkd_resume: cursor ? { cursor, sockets: this.sockets.slice(0, -1) } : {} };
  }

  /** Returns what is known of a channel that the app has. */
  find(name: string): Subscription | undefined {
    const known = this.subscriptions.get(name);
    if (known && this.isCurrent(known)) return known;
    const target = this.channels.targetOf(name);
    if (known || target) this.forgetLeft();
    if (!target) return undefined;
    const hasBegun = this.channels.isSubscribed(name);
    const subscription: Subscription = { name, target, hasBegun, coming: [], held: new HeldEvents(), loaders: new Set() };
    this.subscriptions.set(name, subscription);
    return subscription;
  }

  isCurrent({ name, target }: Subscription): boolean {
    return target === this.channels.targetOf(name);
  }

  /** Returns a function that ends the loading. */
  follow(subscription: Subscription, { cursor, load }: FollowOptions): () => void {
    const loader = load && this.addLoader(subscription, load, !cursor);
    if (cursor && !subscription.hasBegun) {
      subscription.cursor = cursor;
      subscription.hasBegun = true;
    } else if (cursor && cursor !== subscription.cursor) {
      // The channel has begun somewhere else, so it is unknown what the page has missed.
      subscription.cursor = this.channels.isSubscribed(subscription.name) ? subscription.cursor : undefined;
      this.reportGap(subscription);
    }
    return () => {
      loader?.close();
      if (loader) subscription.loaders.delete(loader);
    };
  }

  /** pusher-js keeps a channel whose subscription is under way, in case it is taken again. */
  stopLoading(name: string): void {
    const loaders = this.subscriptions.get(name)?.loaders;
    loaders?.forEach((loader) => loader.close());
    loaders?.clear();
  }

  take(message: Message): void {
    const subscription = message.channel === undefined ? undefined : this.find(message.channel);
    if (!subscription) return this.pass(message);
    if (!this.channels.isSubscribed(subscription.name)) return this.takeBeforeSuccess(subscription, message);
    if (message.event === POSITION) {
      this.pass(message);
      return this.takePosition(subscription, message.data as PositionFrame);
    }
    subscription.cursor = subscription.coming.pop() ?? subscription.cursor;
    if (!isPublished(message) || !this.loading.has(subscription)) return this.pass(message);
    if (subscription.held.isFull) this.reportGap(subscription);
    subscription.held.push(message);
  }

  receive(id: number, result: Result): void {
    this.agenda.receive(id, result);
  }

  /** Returns nothing when all input has been dealt with. */
  next(): Output<Notice> | undefined {
    for (;;) {
      const output = this.agenda.takeOutput();
      if (output) return output;
      if (this.handOver() || this.agenda.step()) continue;
      this.plan();
      return this.agenda.takeOutput();
    }
  }

  /** Events that come this early are the end of an earlier subscription, with a hole behind them. */
  private takeBeforeSuccess(subscription: Subscription, message: Message): void {
    if (!isPublished(message)) this.pass(message);
    if (message.event === POSITION) subscription.opening = message.data as PositionFrame;
    if (message.event === SUCCEEDED || message.event === REFUSED) subscription.repeatTimer?.cancel();
    if (message.event !== SUCCEEDED) return;
    const { opening, hasBegun } = subscription;
    subscription.opening = undefined;
    subscription.hasBegun = true;
    if (opening?.resumed) return;
    // A server that does not resume names no position, and the old one would fall behind.
    subscription.cursor = opening?.now;
    if (hasBegun) this.reportGap(subscription);
  }

  private takePosition(subscription: Subscription, { gap, now, next }: PositionFrame): void {
    subscription.cursor = now ?? subscription.cursor;
    subscription.coming = [...(next ?? [])].reverse();
    if (gap) this.reportGap(subscription);
  }

  /** What is held is older than what the next load will read, so the gap covers it too. */
  private reportGap(subscription: Subscription): void {
    subscription.held.clear();
    for (const loader of subscription.loaders) loader.invalidate();
    this.agenda.notify({ kind: "event", subscription, name: GAP });
  }

  private addLoader(subscription: Subscription, load: Load, isDue: boolean): Loader {
    const loader = new Loader(this.agenda, load, isDue, {
      onLoaded: (data) => this.agenda.notify({ kind: "event", subscription, name: "parkd:loaded", data }),
      onFailed: (data) => this.agenda.notify({ kind: "event", subscription, name: "parkd:load_error", data }),
      onLate: () => this.subscriptions.get(subscription.name)?.loaders.forEach((each) => each.invalidateIfUsed()),
    });
    subscription.loaders.add(loader);
    this.loading.add(subscription);
    return loader;
  }

  private pass(message: Message): void {
    this.agenda.notify({ kind: "message", message });
  }

  private handOver(): boolean {
    for (const subscription of this.loading) {
      if (!this.isCurrent(subscription)) this.forget(subscription);
      if ([...subscription.loaders].some(({ isLoading }) => isLoading)) continue;
      const message = subscription.held.shift();
      if (message) this.pass(message);
      if (message) return true;
    }
    return false;
  }

  private plan(): void {
    for (const subscription of this.loading) {
      if (subscription.loaders.size === 0) this.loading.delete(subscription);
      if (!this.channels.isSubscribed(subscription.name)) continue;
      for (const loader of subscription.loaders) loader.startIfDue();
    }
  }

  private forgetLeft(): void {
    for (const subscription of this.subscriptions.values()) {
      if (!this.isCurrent(subscription)) this.forget(subscription);
    }
  }

  private forget(subscription: Subscription): void {
    for (const loader of subscription.loaders) loader.close();
    subscription.repeatTimer?.cancel();
    subscription.held.clear();
    this.loading.delete(subscription);
    this.subscriptions.delete(subscription.name);
  }
}

function isPublished({ event }: Message): boolean {
  return !event.startsWith("pusher:") && !event.startsWith("pusher_internal:");
}
