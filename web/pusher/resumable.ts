// Joins the plug-in's core to pusher-js.

import { Driver, isolate } from "../client/driver";
import { Core, type FollowOptions, GAP, type Message, type Notice, type SubscribeRequest } from "./core";

export type { FollowOptions };

/** The parts of pusher-js 7 and 8 that this uses. */
export interface PusherClient {
  connection: {
    state: string;
    socket_id: string;
    bind(event: string, listener: (change: { current: string }) => void): unknown;
    bind_global(listener: (event: string, data: never) => void): unknown;
  };
  user?: Listened;
  channel(name: string): Listened | undefined;
  allChannels(): (Listened & { name: string; subscribed: boolean })[];
  send_event(event: string, data: object): unknown;
}

/** A channel of pusher-js, or of Laravel Echo. */
export interface PusherChannel {
  name: string;
  pusher: PusherClient;
}

interface Listened {
  emit(event: string, data?: unknown, metadata?: object): unknown;
}

interface Subscribable extends Listened {
  name: string;
  subscribed: boolean;
}

/** pusher-js declares these too, but does not document them. */
interface Internals extends PusherClient {
  connection: PusherClient["connection"] & Listened;
  global_emitter: Listened;
  user?: Listened & { serverToUserChannel?: Subscribable | null };
  channel(name: string): Subscribable | undefined;
  send_event(event: string, data: object, channel?: string): unknown;
  unsubscribe(name: string): void;
}

const USER_PREFIX = "#server-to-user-";
const plugIns = new WeakMap<PusherClient, PlugIn>();

class PlugIn {
  private readonly core: Core;
  private readonly driver: Driver<Notice>;
  private readonly send: Internals["send_event"];
  private readonly emit: Listened["emit"];
  /** They wait until the app's present code has run, so that `follow` can still give a cursor. */
  private subscribes: SubscribeRequest[] = [];

  constructor(private readonly pusher: Internals) {
    const isForUser = (name: string): boolean => name.startsWith(USER_PREFIX);
    this.core = new Core({
      targetOf: (name) => (isForUser(name) ? pusher.user : pusher.channel(name)),
      isSubscribed: (name) => (isForUser(name) ? pusher.user?.serverToUserChannel : pusher.channel(name))?.subscribed ?? false,
    });
    this.driver = new Driver(this.core, { notify: (notice) => this.notify(notice) });

    const { connection } = pusher;
    this.send = pusher.send_event.bind(pusher);
    this.emit = connection.emit.bind(connection);
    pusher.send_event = (event, data, channel) => this.sendEvent(event, data, channel);
    const unsubscribe = pusher.unsubscribe.bind(pusher);
    pusher.unsubscribe = (name) => {
      this.core.stopLoading(name);
      this.driver.runSoon();
      unsubscribe(name);
    };
    connection.emit = (event, data, metadata) => {
      if (event === "state_change") this.noteState((data as { current: string }).current);
      if (event !== "message") return this.emit(event, data, metadata);
      this.core.take(data as Message);
      this.driver.run();
      return connection;
    };
    this.noteState(connection.state);
    for (const channel of [...pusher.allChannels(), pusher.user?.serverToUserChannel]) {
      if (channel) this.core.find(channel.name);
    }
  }

  follow(name: string, options: FollowOptions): () => void {
    const subscription = this.core.find(name);
    if (!subscription) throw new Error(`not subscribed to ${name}`);
    const stop = this.core.follow(subscription, options);
    this.driver.runSoon();
    return () => {
      stop();
      this.driver.runSoon();
    };
  }

  private noteState(state: string): void {
    this.subscribes = [];
    if (state === "connected") {
      this.core.noteConnected(this.pusher.connection.socket_id);
      this.send("parkd:resume", {});
    } else {
      this.core.noteDisconnected(state === "disconnected");
      this.driver.runSoon();
    }
  }

  private sendEvent(event: string, data: object, channel?: string): unknown {
    if (event === "pusher:subscribe" && this.pusher.connection.state === "connected") {
      this.subscribes.push(data as SubscribeRequest);
      void Promise.resolve().then(() => this.sendSubscribes());
      return true;
    }
    this.sendSubscribes();
    return this.send(event, data, channel);
  }

  private sendSubscribes(): void {
    if (this.subscribes.length === 0) return;
    for (const request of this.subscribes.splice(0)) this.send("pusher:subscribe", this.core.prepare(request));
    this.driver.runSoon();
  }

  /** An exception must not reach the transport, which would drop the frames that came with this one. */
  private notify(notice: Notice): void {
    if (notice.kind === "message") return isolate(() => this.emit("message", notice.message));
    const { subscription } = notice;
    if (!this.core.isCurrent(subscription)) return;
    if (notice.kind === "repeat") return void this.sendEvent("pusher:subscribe", notice.request);
    const { name, data } = notice;
    const target = subscription.target as Listened;
    if (name !== GAP) {
      // Without metadata, pusher-js leaves out data such as 0.
      return isolate(() => target.emit(name, data, {}));
    }
    isolate(() => target.emit(GAP));
    isolate(() => this.pusher.global_emitter.emit(GAP, { channel: subscription.name }));
  }
}

function plugInOf(pusher: PusherClient): PlugIn {
  const plugIn = plugIns.get(pusher) ?? new PlugIn(pusher as Internals);
  plugIns.set(pusher, plugIn);
  return plugIn;
}

/** Makes each channel catch up after a reconnect, or emit `parkd:gap` if it cannot. */
export function resumable<Client extends PusherClient>(pusher: Client): Client {
  plugInOf(pusher);
  return pusher;
}

/**
 * Keeps a page's data in step with a channel. Call it right after subscribing. Returns a function
 * that ends the calls of `load`, as leaving the channel also does.
 */
export function follow(channel: PusherChannel, options: FollowOptions): () => void {
  return plugInOf(channel.pusher).follow(channel.name, options);
}
