import { Channel } from "./channel";
import { Emitter } from "./emitter";
import { PollPace } from "./pace";
import { type TokenOptions, allows, fetchToken, needsToken } from "./token";
import { type BrokerRecord, type Page, Refusal, type TransportName, Watchdog, fetchJson, overSse, overWebSocket } from "./transports";

export type { Channel };

export interface Options extends TokenOptions {
  appKey: string;
  /** The broker. By default the origin of the page or worker. */
  url?: string;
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

export default class Parkd extends Emitter<"connected" | "disconnected" | "error" | "gap"> {
  /** The transport in use, while connected. */
  transport?: TransportName;
  private readonly channels = new Map<string, Channel>();
  private readonly url: string;
  private cursor = "";
  private token = "";
  /** Members of channels that were left but that the cursor still names. They get no new list. */
  private readonly departed = new Map<string, Map<string, unknown>>();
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
    this.reconnect();
  }

  subscribe(name: string): Channel {
    const known = this.channels.get(name);
    if (known) return known;
    if (this.channels.size === MAX_CHANNELS) throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
    // eslint-disable-next-line no-control-regex -- The broker would refuse all channels for this one.
    if (/^$|[\s\0-\x1f]/.test(name) || encodeURIComponent(name).replace(/%../g, "x").length > 200) throw new RangeError(`invalid channel name: ${name}`);
    const channel = new Channel(name);
    this.channels.set(name, channel);
    this.departed.get(name)?.forEach((info, id) => channel.members.set(id, info));
    this.restart();
    return channel;
  }

  unsubscribe(name: string): void {
    const channel = this.channels.get(name);
    if (!channel) return;
    this.channels.delete(name);
    if (channel.members.size > 0) this.departed.set(name, channel.members);
    if (this.channels.size === 0) this.cursor = "";
    this.restart();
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

  private readonly restart = (): void => {
    this.run?.abort();
    for (const channel of this.channels.values()) if (channel.state === "deferred") channel.state = "pending";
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
        const status = error instanceof Refusal ? error.status : 0;
        if (status === 401) this.token = "";
        isWorthRetrying &&= ![400, 403].includes(status);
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
    await this.poll(0, signal);
    const transports = this.options.transports ?? ["ws", "sse", "poll"];
    const transport = transports[this.fallbacks % transports.length] ?? "poll";
    if (transport === "poll") await this.keepPolling(signal);
    else if (!(await this.stream(transport, signal)) && !signal.aborted) return ++this.fallbacks % transports.length === 0;
    return true;
  }

  private async authorize(signal: AbortSignal): Promise<void> {
    const guarded = this.active().filter(({ name }) => needsToken(name));
    const lacking = guarded.filter(({ name }) => !allows(this.token, name));
    if (lacking.length === 0) return;
    const watchdog = new Watchdog(signal, REQUEST_MILLIS);
    const token = await fetchToken(this.options, guarded.map(({ name }) => name), watchdog.signal)
      .finally(watchdog.stop)
      .catch((error) => this.defer(lacking, error, signal));
    if (signal.aborted || token === undefined) return;
    const refused = guarded.filter(({ name }) => !allows(token, name));
    [this.token, this.tokenFailures] = [token, 0];
    for (const channel of refused) {
      channel.state = "refused";
      channel.emit("parkd:subscription_error", new Refusal(403, `not allowed: ${channel.name}`));
    }
  }

  /** Lets the other channels go on. A subscribed one cannot be left out, or the cursor would forget it. */
  private defer(channels: Channel[], error: unknown, signal: AbortSignal): undefined {
    if (signal.aborted || channels.length === this.active().length || channels.some(({ state }) => state === "subscribed")) throw error;
    for (const channel of channels) channel.state = "deferred";
    if (this.options.autoReconnect ?? true) void backOff(this.tokenFailures++, signal).then(() => signal.aborted || this.restart());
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

  private async poll(wait: number, signal: AbortSignal): Promise<void> {
    const watchdog = new Watchdog(signal, 1000 * wait + REQUEST_MILLIS);
    const page = await fetchJson<Page>(`${this.address("poll")}&wait=${wait}`, { signal: watchdog.signal }).finally(watchdog.stop);
    if (signal.aborted) throw new Error("superseded");
    // A listener may restart the connection, which then has to go on after this page.
    const channels = this.active();
    this.cursor = page.cursor;
    this.departed.clear();
    for (const [channel, data] of Object.entries(page.members ?? {})) this.take({ event: "parkd:members", channel, data });
    for (const channel of channels) channel.confirm();
    for (const channel of page.gaps) this.take({ event: "parkd:gap", channel });
    for (const event of page.events) this.take(event);
  }

  /** Returns whether it ever became ready. */
  private async stream(transport: "ws" | "sse", signal: AbortSignal): Promise<boolean> {
    const [url, watchdog] = [this.address(transport), new Watchdog(signal, this.options.connectTimeout ?? 5000)];
    let wasReady = false;
    const take = (record: BrokerRecord): void => {
      watchdog.feed(this.options.silenceTimeout ?? 45_000);
      this.cursor = record.cursor ?? this.cursor;
      if (record.event !== "parkd:ready") return this.take(record);
      [wasReady, this.failures] = [true, 0];
      this.setTransport(transport);
    };
    if (watchdog.signal.aborted) return false;
    const Socket = this.options.WebSocket ?? globalThis.WebSocket;
    const connection = transport === "ws" ? overWebSocket(Socket, url, watchdog.signal, take) : overSse(url, watchdog.signal, take);
    // However it ended, the next short poll finds out why.
    await connection.catch(() => undefined).finally(watchdog.stop);
    return wasReady;
  }

  private take({ event, channel: name, data }: BrokerRecord): void {
    const channel = name === undefined ? undefined : this.channels.get(name);
    if (event !== "parkd:gap") return channel?.receive(event, data);
    channel?.emit(event);
    if (channel) this.emit("gap", { channel: name });
  }

  private active(): Channel[] {
    return [...this.channels.values()].filter(({ state }) => state === "pending" || state === "subscribed");
  }

  private address(transport: TransportName): string {
    const channels = this.active().map(({ name }) => `channel=${encodeURIComponent(name)}`);
    return `${this.url}/${transport}?${channels.join("&")}&cursor=${this.cursor}${this.token ? `&auth_token=${this.token}` : ""}`;
  }

  private setTransport(transport: TransportName | undefined): void {
    const wasConnected = this.transport !== undefined;
    this.transport = transport;
    if (wasConnected !== (transport !== undefined)) this.emit(transport ? "connected" : "disconnected", { transport });
  }
}
