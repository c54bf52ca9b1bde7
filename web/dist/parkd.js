"use strict";
(() => {
  var __getOwnPropNames = Object.getOwnPropertyNames;
  var __esm = (fn, res, err) => function __init() {
    if (err) throw err[0];
    try {
      return fn && (res = (0, fn[__getOwnPropNames(fn)[0]])(fn = 0)), res;
    } catch (e) {
      throw err = [e], e;
    }
  };
  var __commonJS = (cb, mod) => function __require() {
    try {
      return mod || (0, cb[__getOwnPropNames(cb)[0]])((mod = { exports: {} }).exports, mod), mod.exports;
    } catch (e) {
      throw mod = 0, e;
    }
  };

  // client/emitter.ts
  function isolate(call) {
    try {
      call();
    } catch (error) {
      setTimeout(() => {
        throw error;
      });
    }
  }
  var Emitter;
  var init_emitter = __esm({
    "client/emitter.ts"() {
      "use strict";
      Emitter = class {
        constructor() {
          this.listeners = /* @__PURE__ */ new Map();
        }
        on(name, listener) {
          this.listeners.set(name, (this.listeners.get(name) ?? /* @__PURE__ */ new Set()).add(listener));
          return this;
        }
        /** Without a listener, removes all of that event. */
        off(name, listener) {
          if (listener) this.listeners.get(name)?.delete(listener);
          else this.listeners.delete(name);
          return this;
        }
        /** @internal */
        emit(name, data) {
          for (const listener of [...this.listeners.get(name) ?? []]) isolate(() => listener(data));
        }
      };
    }
  });

  // client/channel.ts
  var Channel;
  var init_channel = __esm({
    "client/channel.ts"() {
      "use strict";
      init_emitter();
      Channel = class extends Emitter {
        constructor(name) {
          super();
          this.name = name;
          /** Each member's info by id. Only a presence channel has any. */
          this.members = /* @__PURE__ */ new Map();
          /** @internal */
          this.state = "pending";
          this.listenersForAll = /* @__PURE__ */ new Set();
        }
        /** Listens to every published event. Returns a function that ends that. */
        onAll(listener) {
          this.listenersForAll.add(listener);
          return () => void this.listenersForAll.delete(listener);
        }
        /** @internal */
        confirm() {
          if (this.state !== "pending") return;
          this.state = "subscribed";
          const members = [...this.members].map(([id, info]) => ({ id, info }));
          this.emit("parkd:subscription_succeeded", { count: members.length, members });
        }
        /** @internal */
        receive(name, data) {
          if (name === "parkd:members") return this.replaceMembers(data);
          if (name === "parkd:member_added") return this.add(data);
          if (name === "parkd:member_removed") return this.remove(data.id);
          this.emit(name, data);
          for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data));
        }
        /** A list after a reconnect or a gap shows as the joins and leaves that were missed. */
        replaceMembers(members) {
          const present = new Set(members.map(({ id }) => id));
          for (const id of [...this.members.keys()]) if (!present.has(id)) this.remove(id);
          for (const member of members) this.add(member);
        }
        add({ id, info }) {
          const isNew = !this.members.has(id);
          this.members.set(id, info);
          if (isNew && this.state === "subscribed") this.emit("parkd:member_added", { id, info });
        }
        remove(id) {
          const info = this.members.get(id);
          if (this.members.delete(id)) this.emit("parkd:member_removed", { id, info });
        }
      };
    }
  });

  // client/pace.ts
  var MEMORY_MILLIS, PollPace;
  var init_pace = __esm({
    "client/pace.ts"() {
      "use strict";
      MEMORY_MILLIS = 6e5;
      PollPace = class {
        constructor(wanted) {
          this.wanted = wanted;
          this.lastCut = { seconds: 0, at: 0 };
          this.limit = { seconds: 0, until: 0 };
        }
        wait(now) {
          return now < this.limit.until ? Math.min(this.wanted, this.limit.seconds) : this.wanted;
        }
        noteCut(started, now) {
          const seconds = (now - started) / 1e3;
          if (seconds < 1) return;
          const isRepeat = now - this.lastCut.at < MEMORY_MILLIS && Math.abs(seconds - this.lastCut.seconds) < 0.2 * seconds;
          if (isRepeat) this.limit = { seconds: Math.max(1, Math.floor(0.7 * seconds)), until: now + MEMORY_MILLIS };
          this.lastCut = { seconds, at: now };
        }
      };
    }
  });

  // client/transports.ts
  async function fetchJson(url, init) {
    const response = await fetch(url, init);
    if (response.ok) return response.json();
    const cause = await response.json().then((body) => body.error, () => void 0);
    throw new Refusal(response.status, cause ?? `status ${response.status}`);
  }
  function overWebSocket(Socket, url, signal, take) {
    return new Promise((resolve) => {
      const socket = new Socket(url.replace(/^http/, "ws"));
      socket.onmessage = ({ data }) => take(JSON.parse(data));
      socket.onclose = socket.onerror = () => resolve();
      signal.addEventListener("abort", () => {
        socket.onmessage = null;
        socket.close();
        resolve();
      });
    });
  }
  async function overSse(url, signal, take) {
    const reader = (await fetch(url, { signal })).body?.getReader();
    const decoder = new TextDecoder();
    let unfinished = "";
    for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
      const lines = (unfinished + decoder.decode(chunk.value, { stream: true })).split("\n");
      unfinished = lines.pop() ?? "";
      for (const line of lines) if (line.startsWith("data: ") && !signal.aborted) take(JSON.parse(line.slice(6)));
    }
  }
  var Refusal, Watchdog;
  var init_transports = __esm({
    "client/transports.ts"() {
      "use strict";
      Refusal = class extends Error {
        constructor(status, message) {
          super(message);
          this.status = status;
        }
      };
      Watchdog = class {
        constructor(parent, millis) {
          this.parent = parent;
          this.controller = new AbortController();
          this.signal = this.controller.signal;
          this.stop = () => {
            clearTimeout(this.timer);
            this.parent.removeEventListener("abort", this.stop);
            this.controller.abort();
          };
          parent.addEventListener("abort", this.stop);
          this.feed(millis);
          if (parent.aborted) this.stop();
        }
        feed(millis) {
          clearTimeout(this.timer);
          if (!this.signal.aborted) this.timer = setTimeout(this.stop, millis);
        }
      };
    }
  });

  // client/token.ts
  function needsToken(channel) {
    return /^(private-|presence-|user_props_changed\.|#)/.test(channel);
  }
  async function fetchToken(options, channels, signal) {
    const source = options.getToken ? "getToken" : options.authEndpoint ?? DEFAULT_ENDPOINT;
    const token = await ask(options, channels, signal).catch((cause) => {
      throw Object.assign(new Error(`no token from ${source}: ${cause?.message ?? cause}`), { cause });
    });
    if (typeof token !== "string") throw new TypeError(`the token from ${source} is not a string`);
    return token;
  }
  async function ask(options, channels, signal) {
    if (options.getToken) {
      const late = new Promise((_, reject) => signal.addEventListener("abort", () => reject(new Error("it took too long"))));
      return Promise.race([options.getToken(channels), late]);
    }
    const headers = { "Content-Type": "application/json", ...options.authHeaders };
    try {
      const request = { method: "POST", headers, body: JSON.stringify({ channels }), signal };
      return (await fetchJson(options.authEndpoint ?? DEFAULT_ENDPOINT, request)).token;
    } catch (error) {
      if (error instanceof Refusal && [401, 403].includes(error.status)) return "";
      throw error;
    }
  }
  function allows(token, channel) {
    if (!token) return false;
    const bytes = atob((token.split(".")[1] ?? "").replace(/-/g, "+").replace(/_/g, "/"));
    const json = decodeURIComponent(bytes.replace(/[^a-z]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`));
    const { channels = [], sub } = JSON.parse(json);
    if (channel.startsWith("#")) return channel === `#server-to-user-${sub}`;
    return channels.some((grant) => grant.endsWith("*") ? channel.startsWith(grant.slice(0, -1)) : channel === grant);
  }
  var DEFAULT_ENDPOINT;
  var init_token = __esm({
    "client/token.ts"() {
      "use strict";
      init_transports();
      DEFAULT_ENDPOINT = "/parkd/auth";
    }
  });

  // client/client.ts
  async function backOff(failures, signal) {
    const pause = Math.min(FIRST_PAUSE_MILLIS * 2 ** failures, LONGEST_PAUSE_MILLIS);
    const sleep = new Watchdog(signal, pause * (0.5 + Math.random() / 2)).signal;
    if (!sleep.aborted) await new Promise((resolve) => sleep.addEventListener("abort", resolve));
  }
  var MAX_CHANNELS, REQUEST_MILLIS, FIRST_PAUSE_MILLIS, LONGEST_PAUSE_MILLIS, Parkd;
  var init_client = __esm({
    "client/client.ts"() {
      "use strict";
      init_channel();
      init_emitter();
      init_pace();
      init_token();
      init_transports();
      MAX_CHANNELS = 100;
      REQUEST_MILLIS = 1e4;
      FIRST_PAUSE_MILLIS = 200;
      LONGEST_PAUSE_MILLIS = 15e3;
      Parkd = class extends Emitter {
        constructor(options) {
          super();
          this.options = options;
          this.channels = /* @__PURE__ */ new Map();
          this.cursor = "";
          this.token = "";
          /** Members of channels that were left but that the cursor still names. They get no new list. */
          this.departed = /* @__PURE__ */ new Map();
          /** How many transports have turned out not to work here. */
          this.fallbacks = 0;
          this.failures = 0;
          this.tokenFailures = 0;
          this.isStopped = true;
          this.restart = () => {
            this.run?.abort();
            for (const channel of this.channels.values()) if (channel.state === "deferred") channel.state = "pending";
            const isPaused = this.options.pauseWhenHidden && globalThis.document?.hidden;
            if (this.isStopped || isPaused || this.channels.size === 0) return this.setTransport(void 0);
            const { signal } = this.run = new AbortController();
            void Promise.resolve().then(() => this.keepConnected(signal));
          };
          this.url = `${(options.url ?? location.origin).replace(/^ws/, "http").replace(/\/$/, "")}/app/${encodeURIComponent(options.appKey)}`;
          this.pace = new PollPace(options.wait ?? 25);
          this.reconnect();
        }
        subscribe(name) {
          const known = this.channels.get(name);
          if (known) return known;
          if (this.channels.size === MAX_CHANNELS) throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
          if (/^$|[\s\0-\x1f]/.test(name) || encodeURIComponent(name).replace(/%../g, "x").length > 200) throw new RangeError(`invalid channel name: ${name}`);
          const channel = new Channel(name);
          this.channels.set(name, channel);
          this.departed.get(name)?.forEach((info, id) => channel.members.set(id, info));
          this.restart();
          return channel;
        }
        unsubscribe(name) {
          const channel = this.channels.get(name);
          if (!channel) return;
          this.channels.delete(name);
          if (channel.members.size > 0) this.departed.set(name, channel.members);
          if (this.channels.size === 0) this.cursor = "";
          this.restart();
        }
        disconnect() {
          this.isStopped = true;
          globalThis.document?.removeEventListener("visibilitychange", this.restart);
          this.restart();
        }
        /** Resumes where it left off, with the best transport and a new token. */
        reconnect() {
          [this.isStopped, this.fallbacks, this.failures, this.token] = [false, 0, 0, ""];
          for (const channel of this.channels.values()) if (channel.state === "refused") channel.state = "pending";
          if (this.options.pauseWhenHidden) globalThis.document?.addEventListener("visibilitychange", this.restart);
          this.restart();
        }
        async keepConnected(signal) {
          while (!signal.aborted) {
            let isWorthRetrying = this.options.autoReconnect ?? true;
            try {
              if (!await this.connect(signal)) continue;
            } catch (error) {
              if (signal.aborted) return;
              const status = error instanceof Refusal ? error.status : 0;
              if (status === 401) this.token = "";
              isWorthRetrying && (isWorthRetrying = ![400, 403].includes(status));
              this.emit("error", error);
            }
            if (signal.aborted) return;
            this.setTransport(void 0);
            if (!isWorthRetrying) return;
            await backOff(this.failures++, signal);
          }
        }
        /** Returns when the connection has ended, and false if the next transport is to be tried. */
        async connect(signal) {
          await this.authorize(signal);
          if (this.active().length === 0) this.run?.abort();
          await this.poll(0, signal);
          const transports = this.options.transports ?? ["ws", "sse", "poll"];
          const transport = transports[this.fallbacks % transports.length] ?? "poll";
          if (transport === "poll") await this.keepPolling(signal);
          else if (!await this.stream(transport, signal) && !signal.aborted) return ++this.fallbacks % transports.length === 0;
          return true;
        }
        async authorize(signal) {
          const guarded = this.active().filter(({ name }) => needsToken(name));
          const lacking = guarded.filter(({ name }) => !allows(this.token, name));
          if (lacking.length === 0) return;
          const watchdog = new Watchdog(signal, REQUEST_MILLIS);
          const token = await fetchToken(this.options, guarded.map(({ name }) => name), watchdog.signal).finally(watchdog.stop).catch((error) => this.defer(lacking, error, signal));
          if (signal.aborted || token === void 0) return;
          const refused = guarded.filter(({ name }) => !allows(token, name));
          [this.token, this.tokenFailures] = [token, 0];
          for (const channel of refused) {
            channel.state = "refused";
            channel.emit("parkd:subscription_error", new Refusal(403, `not allowed: ${channel.name}`));
          }
        }
        /** Lets the other channels go on. A subscribed one cannot be left out, or the cursor would forget it. */
        defer(channels, error, signal) {
          if (signal.aborted || channels.length === this.active().length || channels.some(({ state }) => state === "subscribed")) throw error;
          for (const channel of channels) channel.state = "deferred";
          if (this.options.autoReconnect ?? true) void backOff(this.tokenFailures++, signal).then(() => signal.aborted || this.restart());
          this.emit("error", error);
          return void 0;
        }
        async keepPolling(signal) {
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
        async poll(wait, signal) {
          const watchdog = new Watchdog(signal, 1e3 * wait + REQUEST_MILLIS);
          const page = await fetchJson(`${this.address("poll")}&wait=${wait}`, { signal: watchdog.signal }).finally(watchdog.stop);
          if (signal.aborted) throw new Error("superseded");
          const channels = this.active();
          this.cursor = page.cursor;
          this.departed.clear();
          for (const [channel, data] of Object.entries(page.members ?? {})) this.take({ event: "parkd:members", channel, data });
          for (const channel of channels) channel.confirm();
          for (const channel of page.gaps) this.take({ event: "parkd:gap", channel });
          for (const event of page.events) this.take(event);
        }
        /** Returns whether it ever became ready. */
        async stream(transport, signal) {
          const [url, watchdog] = [this.address(transport), new Watchdog(signal, this.options.connectTimeout ?? 5e3)];
          let wasReady = false;
          const take = (record) => {
            watchdog.feed(this.options.silenceTimeout ?? 45e3);
            this.cursor = record.cursor ?? this.cursor;
            if (record.event !== "parkd:ready") return this.take(record);
            [wasReady, this.failures] = [true, 0];
            this.setTransport(transport);
          };
          if (watchdog.signal.aborted) return false;
          const Socket = this.options.WebSocket ?? globalThis.WebSocket;
          const connection = transport === "ws" ? overWebSocket(Socket, url, watchdog.signal, take) : overSse(url, watchdog.signal, take);
          await connection.catch(() => void 0).finally(watchdog.stop);
          return wasReady;
        }
        take({ event, channel: name, data }) {
          const channel = name === void 0 ? void 0 : this.channels.get(name);
          if (event !== "parkd:gap") return channel?.receive(event, data);
          channel?.emit(event);
          if (channel) this.emit("gap", { channel: name });
        }
        active() {
          return [...this.channels.values()].filter(({ state }) => state === "pending" || state === "subscribed");
        }
        address(transport) {
          const channels = this.active().map(({ name }) => `channel=${encodeURIComponent(name)}`);
          return `${this.url}/${transport}?${channels.join("&")}&cursor=${this.cursor}${this.token ? `&auth_token=${this.token}` : ""}`;
        }
        setTransport(transport) {
          const wasConnected = this.transport !== void 0;
          this.transport = transport;
          if (wasConnected !== (transport !== void 0)) this.emit(transport ? "connected" : "disconnected", { transport });
        }
      };
    }
  });

  // client/global.ts
  var require_global = __commonJS({
    "client/global.ts"() {
      init_client();
      Object.assign(globalThis, { Parkd: Object.assign(Parkd, { default: Parkd }) });
    }
  });
  require_global();
})();
if (typeof module === "object") module.exports = globalThis.Parkd;
