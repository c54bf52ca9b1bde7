import { Channel, type SubscribeOptions } from "./channel";
import { Emitter, type EventDetails } from "./emitter";
import { PollPace } from "../core/pace";
import { SavedCursor } from "../core/saved";
import { CommandSocket } from "./socket";
import { type Owner, Subscriptions } from "./subscriptions";
import { type TokenOptions, allows, fetchToken, needsToken } from "./token";
import { type BrokerRecord, type Page, Refusal, type SubscribeParams, type TransportName, Watchdog, fetchJson, overSse, requestFor } from "./transports";

export type { Channel, EventDetails, SubscribeOptions };

export interface Options extends TokenOptions {
  appKey: string;
  /** The broker. By default the origin of the page or worker. */
  url?: string;
  /** A saved `client.cursor`. The channels that it names resume from there. */
  cursor?: string | null;
  /** Tried in this order. */
  transports?: TransportName[];
  autoReconnect?: boolean;
  /** Disconnects while the tab is hidden, and catches up afterwards. */
  pauseWhenHidden?: boolean;
  /** Seconds that a poll stays parked, until a proxy forces less. */
  wait?: number;
  /** Milliseconds for a stream to become ready before the next transport is tried. */
  connectTimeout?: number;
  /** Milliseconds of silence after which a stream counts as dead. */
  silenceTimeout?: number;
  /** For platforms that have no global one. */
  WebSocket?: typeof WebSocket;
}

const MAX_CHANNELS = 100;
const REQUEST_MILLIS = 10_000;
const FIRST_PAUSE_MILLIS = 200;
const LONGEST_PAUSE_MILLIS = 15_000;

async function backOff(failures: number, signal: AbortSignal): Promise<void> {
  const pause = Math.min(FIRST_PAUSE_MILLIS * 2 ** failures, LONGEST_PAUSE_MILLIS);
  const sleep = new Watchdog(signal, pause * (0.5 + Math.random() / 2)).signal;
  if (!sleep.aborted) await new Promise((resolve) => sleep.addEventListener("abort", resolve));
}

/** Asking again would get the same answer. */
function isFinal(error: unknown): error is Refusal {
  return error instanceof Refusal && [400, 403].includes(error.status);
}

function randomId(): string {
  const words = globalThis.crypto?.getRandomValues?.(new Uint32Array(4)) ?? [Math.random(), Math.random()];
  return words.join("-");
}

export default class Parkd extends Emitter<"connected" | "disconnected" | "error" | "gap" | "truncated"> {
  /** The transport in use, while connected. */
  transport?: TransportName;
  private readonly channels = new Map<string, Channel>();
  private readonly url: string;
  private position: string;
  private token = "";
  /** Lets the broker keep this client's own events from it, on whichever connection. */
  private readonly id = randomId();
  private readonly saved: SavedCursor;
  /** It is there while a WebSocket is ready for commands. */
  private subscriptions?: Subscriptions;
  private lastPublish = Promise.resolve();
  private readonly pace: PollPace;
  /** How many transports have turned out not to work here. */
  private fallbacks = 0;
  private failures = 0;
  private tokenFailures = 0;
  private isStopped = true;
  private run?: AbortController;

  constructor(private readonly options: Options) {
    super();
    this.url = `${(options.url ?? location.origin).replace(/^ws/, "http").replace(/\/$/, "")}/app/${encodeURIComponent(options.appKey)}`;
    this.pace = new PollPace(options.wait ?? 25);
    this.saved = new SavedCursor(options.cursor ?? "");
    this.position = this.saved.position;
    this.reconnect();
  }

  /** The position in all subscribed channels. Save it in a listener, together with what that has changed. */
  get cursor(): string {
    const waiting = [...this.channels.values()].flatMap(({ name, unusedCursor }): [string, string][] => (unusedCursor ? [[name, unusedCursor]] : []));
    return SavedCursor.join(this.position, waiting);
  }

  subscribe(name: string, options?: SubscribeOptions): Channel {
    const known = this.channels.get(name);
    if (known) return known;
    if (this.channels.size === MAX_CHANNELS) throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
    // eslint-disable-next-line no-control-regex -- The broker would refuse all channels for this one.
    if (/^$|[\s\0-\x1f]/.test(name) || encodeURIComponent(name).replace(/%../g, "x").length > 200) throw new RangeError(`invalid channel name: ${name}`);
    const channel = new Channel(name, options ?? {}, this.saved.of(name), this.publish);
    this.channels.set(name, channel);
    this.applyChanges();
    return channel;
  }

  unsubscribe(name: string): void {
    const channel = this.channels.get(name);
    if (!channel) return;
    this.channels.delete(name);
    if (!channel.unusedCursor) this.saved.markUsed(name);
    if (this.channels.size === 0) this.position = "";
    this.applyChanges();
  }

  disconnect(): void {
    this.isStopped = true;
    globalThis.document?.removeEventListener("visibilitychange", this.restart);
    this.restart();
  }

  /** Resumes where it left off, with the best transport and a new token. */
  reconnect(): void {
    [this.isStopped, this.fallbacks, this.failures, this.token] = [false, 0, 0, ""];
    for (const channel of this.channels.values()) if (channel.state === "refused") channel.state = "pending";
    if (this.options.pauseWhenHidden) globalThis.document?.addEventListener("visibilitychange", this.restart);
    this.restart();
  }

  /** A WebSocket takes a change of channels as it is. The other transports make a new request. */
  private applyChanges(): void {
    if (!this.subscriptions || this.channels.size === 0) return this.restart();
    this.retryDeferred();
    this.subscriptions.update();
  }

  private retryDeferred(): void {
    for (const channel of this.channels.values()) if (channel.state === "deferred") channel.state = "pending";
  }

  private readonly restart = (): void => {
    this.run?.abort();
    this.retryDeferred();
    const isPaused = this.options.pauseWhenHidden && globalThis.document?.hidden;
    if (this.isStopped || isPaused || this.channels.size === 0) return this.setTransport(undefined);
    const { signal } = (this.run = new AbortController());
    // Subscriptions that are made together share one connection.
    void Promise.resolve().then(() => this.keepConnected(signal));
  };

  private async keepConnected(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      let isWorthRetrying = this.options.autoReconnect ?? true;
      try {
        if (!(await this.connect(signal))) continue;
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof Refusal && error.status === 401) this.token = "";
        isWorthRetrying &&= !isFinal(error);
        this.emit("error", error);
      }
      if (signal.aborted) return;
      this.setTransport(undefined);
      if (!isWorthRetrying) return;
      await backOff(this.failures++, signal);
    }
  }

  /** Returns when the connection has ended, and false if the next transport is to be tried. */
  private async connect(signal: AbortSignal): Promise<boolean> {
    await this.authorize(signal);
    if (this.active().length === 0) this.run?.abort();
    // A short poll fetches a cursor, shows the broker's errors, and tells an outage from a blocked transport.
    await this.poll(0, signal).catch(async (error) => {
      if (!isFinal(error) || !(await this.refuseAlone(signal))) throw error;
      await this.poll(0, signal);
    });
    const transports = this.options.transports ?? ["ws", "sse", "poll"];
    const transport = transports[this.fallbacks % transports.length] ?? "poll";
    if (transport === "poll") await this.keepPolling(signal);
    else if (!(await this.stream(transport, signal)) && !signal.aborted) return ++this.fallbacks % transports.length === 0;
    return true;
  }

  private async authorize(signal: AbortSignal, isRenewal = false): Promise<void> {
    const guarded = this.active().filter(({ name }) => needsToken(name));
    const lacking = guarded.filter(({ name }) => isRenewal || !allows(this.token, name));
    if (lacking.length === 0) return;
    const watchdog = new Watchdog(signal, REQUEST_MILLIS);
    const token = await fetchToken(this.options, guarded.map(({ name }) => name), watchdog.signal)
      .finally(watchdog.stop)
      .catch((error) => this.defer(lacking, error, signal));
    if (signal.aborted || token === undefined) return;
    const refused = guarded.filter(({ name }) => !allows(token, name));
    [this.token, this.tokenFailures] = [token, 0];
    for (const channel of refused) channel.refuse(new Refusal(403, `not allowed: ${channel.name}`));
  }

  /** Lets the other channels go on. A subscribed one cannot be left out, or the cursor would forget it. */
  private defer(channels: Channel[], error: unknown, signal: AbortSignal): undefined {
    if (signal.aborted || channels.length === this.active().length || channels.some(({ state }) => state === "subscribed")) throw error;
    for (const channel of channels) channel.state = "deferred";
    if (this.options.autoReconnect ?? true) void backOff(this.tokenFailures++, signal).then(() => signal.aborted || this.applyChanges());
    this.emit("error", error);
    return undefined;
  }

  private async keepPolling(signal: AbortSignal): Promise<void> {
    this.setTransport("poll");
    while (!signal.aborted) {
      const started = Date.now();
      await this.poll(this.pace.wait(started), signal).catch((error) => {
        if (!signal.aborted) this.pace.noteCut(started, Date.now());
        throw error;
      });
      this.failures = 0;
    }
  }

  /** The broker refuses a whole poll for one channel. Returns whether others are left to go on. */
  private async refuseAlone(signal: AbortSignal): Promise<boolean> {
    const suspects = this.active().filter(({ state }) => state === "pending");
    const outcomes = await Promise.all(suspects.map((channel) => this.fetchPage([channel], 0, signal).catch((error: unknown) => error)));
    const count = outcomes.filter(isFinal).length;
    if (signal.aborted || count === 0 || count === this.active().length) return false;
    outcomes.forEach((outcome, index) => isFinal(outcome) && suspects[index]?.refuse(outcome));
    return true;
  }

  private fetchPage(channels: Channel[], wait: number, signal: AbortSignal): Promise<Page> {
    const watchdog = new Watchdog(signal, 1000 * wait + REQUEST_MILLIS);
    const [url, init] = requestFor(`${this.url}/poll`, [`wait=${wait}`], this.paramsFor(channels));
    return fetchJson<Page>(url, { ...init, signal: watchdog.signal }).finally(watchdog.stop);
  }

  private async poll(wait: number, signal: AbortSignal): Promise<void> {
    const page = await this.fetchPage(this.active(), wait, signal);
    if (signal.aborted) throw new Error("superseded");
    // A listener may restart the connection, which then has to go on after this page.
    const channels = this.active();
    this.position = page.cursor;
    if (page.closed) throw new Refusal(401, page.closed.reason ?? "closed");
    for (const [channel, data] of Object.entries(page.members ?? {})) this.take({ event: "parkd:members", channel, data });
    for (const channel of channels) channel.confirm();
    for (const channel of page.truncated ?? []) this.report("truncated", channel);
    for (const channel of page.gaps) this.report("gap", channel);
    // A listener may also have left a channel and taken it again, and the new one has its own start.
    for (const event of page.events) if (channels.some((channel) => channel === this.channels.get(event.channel ?? ""))) this.take(event);
  }

  /** Returns whether it ever became ready. */
  private async stream(transport: "ws" | "sse", signal: AbortSignal): Promise<boolean> {
    const watchdog = new Watchdog(signal, this.options.connectTimeout ?? 5000);
    let wasReady = false;
    const noteRecord = ({ event, code }: BrokerRecord): void => {
      watchdog.feed(this.options.silenceTimeout ?? 45_000);
      wasReady ||= event === "parkd:ready";
      if (event === "parkd:closed" && code === 401) this.token = "";
    };
    if (watchdog.signal.aborted) return false;
    const connection = transport === "ws" ? this.followSocket(watchdog, noteRecord) : this.followSse(watchdog, noteRecord);
    // However it ended, the next short poll finds out why.
    await connection.catch(() => undefined).finally(watchdog.stop);
    return wasReady;
  }

  private followSse({ signal }: Watchdog, noteRecord: (record: BrokerRecord) => void): Promise<void> {
    return overSse(requestFor(`${this.url}/sse`, [], this.paramsFor(this.active())), signal, (record) => {
      noteRecord(record);
      this.position = record.cursor ?? this.position;
      if (record.event === "parkd:ready") this.setConnected("sse");
      else this.take(record);
    });
  }

  private async followSocket({ signal, stop }: Watchdog, noteRecord: (record: BrokerRecord) => void): Promise<void> {
    let isLive = false;
    const Socket = this.options.WebSocket ?? globalThis.WebSocket;
    const socket = new CommandSocket(Socket, `${this.url}/ws`, signal, (record) => {
      noteRecord(record);
      if (record.event === "parkd:ready") {
        this.subscriptions = subscriptions;
        subscriptions.update();
      }
      if (!isLive) return;
      this.position = record.cursor ?? this.position;
      const channel = this.channels.get(record.channel ?? "");
      if (!channel || !subscriptions.has(channel)) return;
      this.take(record);
      if (record.event === "parkd:members") channel.confirm();
    });
    const owner: Owner = {
      // A channel that was added while the token was on its way has to wait for the next one.
      wanted: () => this.active().filter(({ name, state }) => state === "subscribed" || !needsToken(name) || allows(this.token, name)),
      paramsFor: (channels) => this.paramsFor(channels),
      authorize: (isRenewal) => this.authorize(signal, isRenewal).catch((error) => void (signal.aborted || this.emit("error", error))),
      onLive: (cursor) => {
        isLive = true;
        this.position = cursor ?? this.position;
      },
      onSettled: () => signal.aborted || this.setConnected("ws"),
      onTruncated: (name) => this.report("truncated", name),
      drop: stop,
    };
    const subscriptions = new Subscriptions(socket, owner, signal);
    signal.addEventListener("abort", () => this.subscriptions === subscriptions && (this.subscriptions = undefined));
    await socket.ended;
  }

  private readonly publish = async (channel: Channel, event: string, data: unknown): Promise<void> => {
    if (channel.state !== "subscribed" || this.channels.get(channel.name) !== channel) throw new Error(`not subscribed to ${channel.name}`);
    const fields = { channel: channel.name, event, data };
    if (this.subscriptions?.has(channel)) return this.subscriptions.socket.call("publish", fields);
    // Requests that overlap could overtake each other.
    const sent = this.lastPublish.then(async () => {
      const body = JSON.stringify({ ...fields, auth_token: this.token, client_id: this.id });
      const watchdog = new Watchdog(new AbortController().signal, REQUEST_MILLIS);
      await fetchJson(`${this.url}/publish`, { method: "POST", body, signal: watchdog.signal }).finally(watchdog.stop);
    });
    this.lastPublish = sent.catch(() => undefined);
    return sent;
  };

  private take(record: BrokerRecord): void {
    if (record.channel === undefined) return;
    if (record.event === "parkd:gap") return this.report("gap", record.channel);
    this.channels.get(record.channel)?.receive(record);
  }

  private report(loss: "gap" | "truncated", name: string): void {
    const channel = this.channels.get(name);
    channel?.emit(`parkd:${loss}`);
    if (channel) this.emit(loss, { channel: name });
  }

  private active(): Channel[] {
    return [...this.channels.values()].filter(({ state }) => state === "pending" || state === "subscribed");
  }

  private paramsFor(channels: Channel[]): SubscribeParams {
    const credentials = this.token ? { auth_token: this.token, client_id: this.id } : {};
    return { channels: channels.map((channel) => channel.entry(this.position)), cursor: this.position, ...credentials };
  }

  private setConnected(transport: TransportName): void {
    this.failures = 0;
    this.setTransport(transport);
  }

  private setTransport(transport: TransportName | undefined): void {
    const wasConnected = this.transport !== undefined;
    this.transport = transport;
    if (wasConnected !== (transport !== undefined)) this.emit(transport ? "connected" : "disconnected", { transport });
  }
}
