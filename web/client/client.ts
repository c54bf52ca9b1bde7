// The client's public face. It passes the app's calls to the core, and the core's notices to the app.

import type { Load } from "../core/agenda";
import { Core, type CoreOptions } from "../core/core";
import type { EventDetails, Hold, HoldOptions, Notice, SubscribeOptions } from "../core/hold";
import type { Member } from "../core/members";
import { Refusal, type TransportName } from "../core/protocol";
import { textOfFilter } from "../core/subscriptions";
import { type AnyEvents, Channel, type ChannelOwner, type ClientError, HeldChannel, type Open } from "./channel";
import { Driver, type Job, type NetworkWork } from "./driver";
import { Emitter, type Untyped } from "./emitter";
import { Surroundings } from "./surroundings";
import { type TokenOptions, fetchToken } from "./token";
import { type WebSocketClass, fetchJson, overSse, overWebSocket, poll } from "./transports";

export type { Channel, ClientError, EventDetails, HeldChannel, HoldOptions, Load, Member, SubscribeOptions };

export interface Options extends CoreOptions, TokenOptions {
  appKey: string;
  /** The broker. By default the origin of the page or worker. */
  url?: string;
  /** Disconnects while the tab is hidden, and catches up afterwards. */
  pauseWhenHidden?: boolean;
  /** For platforms that have no global one. */
  WebSocket?: WebSocketClass;
}

interface ClientEvents {
  connected: Open<{ transport: TransportName }>;
  disconnected: Open<{ transport: undefined }>;
  error: ClientError;
  gap: Open<{ channel: string }>;
  truncated: Open<{ channel: string }>;
}

function randomId(): string {
  const words = globalThis.crypto?.getRandomValues?.(new Uint32Array(4)) ?? [Math.random(), Math.random()];
  return words.join("-");
}

/** Options that a second `subscribe` cannot put into effect must not be ignored. */
function checkSameUse(name: string, first: SubscribeOptions, second: SubscribeOptions): void {
  if (second.filter && textOfFilter(second.filter) !== textOfFilter(first.filter)) {
    throw new Error(`${name} is already subscribed with another filter`);
  }
  if ((second.load && second.load !== first.load) || (second.cursor && second.cursor !== first.cursor)) {
    throw new Error(`${name} is already subscribed with another load or cursor; use hold() to share it`);
  }
}

/** It touches nothing until a channel is subscribed, so a server can construct it while it renders. */
export class Parkd extends Emitter<ClientEvents> {
  private readonly core: Core;
  private readonly driver: Driver<Notice>;
  private readonly surroundings: Surroundings;
  private readonly channelsByHold = new WeakMap<Hold, Channel>();
  /** What `subscribe` has returned. All of its callers share one hold. */
  private readonly subscribed = new Map<string, Channel>();
  private id?: string;

  private readonly owner: ChannelOwner = {
    publish: (hold, event, data) => {
      return new Promise((resolve, reject) => {
        this.core.publish(hold, event, data, { resolve, reject });
        this.driver.runSoon();
      });
    },
    release: (hold) => {
      this.core.release(hold);
      this.noteChange();
    },
  };

  constructor(private readonly options: Options) {
    super();
    this.core = new Core(options, () => (this.id ??= randomId()));
    this.driver = new Driver(this.core, {
      notify: ({ hold, name, data, details }) => (hold ? this.channelsByHold.get(hold) : this)?.emit(name, data, details),
      request: (work, job) => this.request(work, job),
    });
    const onNewNetwork = (): void => {
      this.core.noteNewNetwork();
      this.driver.runSoon();
    };
    const onVisibility = (isHidden: boolean): void => {
      this.core.setHidden(isHidden);
      this.driver.runSoon();
    };
    this.surroundings = new Surroundings({
      onNewNetwork: (options.autoReconnect ?? true) ? onNewNetwork : undefined,
      onVisibility: options.pauseWhenHidden ? onVisibility : undefined,
    });
  }

  /** The transport in use, while connected. */
  get transport(): TransportName | undefined {
    return this.core.transport;
  }

  /** The position in all subscribed channels. Save it in a listener, together with what that has changed. */
  get cursor(): string {
    return this.core.cursor;
  }

  /** Returns the same channel to every caller, until `unsubscribe` ends it. */
  subscribe(name: string, options?: SubscribeOptions): Channel;
  subscribe<Events, Info = Untyped>(name: string, options?: SubscribeOptions): Channel<Events, Info>;
  subscribe(name: string, options?: SubscribeOptions): Channel {
    let channel = this.subscribed.get(name);
    if (channel) {
      checkSameUse(name, channel.hold.options, { ...options });
    } else {
      channel = this.register(new Channel(this.core.hold(name, { ...options }), this.owner));
      this.subscribed.set(name, channel);
    }
    return channel;
  }

  /** Subscribes for one of several users of a channel. Each releases its own hold. */
  hold<Events = AnyEvents, Info = Untyped>(name: string, options?: HoldOptions): HeldChannel<Events, Info> {
    return this.register(new HeldChannel<Untyped>(this.core.hold(name, { ...options }), this.owner));
  }

  /** Leaves the channel, whoever holds it. */
  unsubscribe(name: string): void {
    this.subscribed.delete(name);
    this.core.unsubscribe(name);
    this.noteChange();
  }

  disconnect(): void {
    this.core.disconnect();
    this.noteChange();
    this.driver.run();
  }

  /** Resumes where it left off, with the best transport and a new token. */
  reconnect(): void {
    this.core.reconnect();
    this.noteChange();
  }

  private register<Made extends Channel<Untyped>>(channel: Made): Made {
    this.channelsByHold.set(channel.hold, channel);
    this.noteChange();
    return channel;
  }

  private noteChange(): void {
    this.surroundings.watch(this.core.isInUse);
    this.driver.runSoon();
  }

  private request(work: NetworkWork, job: Job): Promise<unknown> {
    switch (work.kind) {
      case "token":
        return fetchToken(this.options, work.channels, job.signal);
      case "poll":
        return poll(this.appUrl(), work.params, work.wait, job);
      case "sse":
        return overSse(this.appUrl(), work.params, job);
      case "socket":
        return overWebSocket(this.options.WebSocket ?? globalThis.WebSocket, this.appUrl(), job);
      case "publish":
        return fetchJson(`${this.appUrl()}/publish`, { method: "POST", body: work.body, signal: job.signal });
    }
  }

  private appUrl(): string {
    const url = this.options.url ?? globalThis.location?.origin;
    if (url === undefined) throw new Refusal(400, "outside a page, the client needs the `url` option");
    return `${url.replace(/^ws/, "http").replace(/\/$/, "")}/app/${encodeURIComponent(this.options.appKey)}`;
  }
}
