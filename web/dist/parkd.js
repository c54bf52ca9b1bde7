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

  // core/delta.ts
  function applyDelta(base, delta) {
    let at = 0;
    const readNumber = () => {
      let number = 0;
      for (; at < delta.length && DIGITS.includes(delta.charAt(at)); at++) number = 64 * number + DIGITS.indexOf(delta.charAt(at));
      at++;
      return number;
    };
    const target = new Uint8Array(readNumber());
    for (let filled = 0; filled < target.length; ) {
      const length = readNumber();
      const operation = delta.charAt(at - 1);
      if (operation === "@") {
        const offset = readNumber();
        target.set(base.subarray(offset, offset + length), filled);
      } else if (operation === ":") {
        for (let index = 0; index < length; index++) target[filled + index] = delta.charCodeAt(at++);
      } else {
        throw new Error("a delta is damaged");
      }
      filled += length;
    }
    return target;
  }
  var DIGITS, DeltaChain;
  var init_delta = __esm({
    "core/delta.ts"() {
      "use strict";
      DIGITS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~";
      DeltaChain = class {
        constructor() {
          this.base = new Uint8Array();
        }
        dataOf(record) {
          if (record.delta === void 0) {
            if (record.baseText !== void 0) this.base = new TextEncoder().encode(record.baseText);
            return record.data;
          }
          this.base = applyDelta(this.base, atob(record.delta));
          return JSON.parse(new TextDecoder().decode(this.base));
        }
      };
    }
  });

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
        emit(name, data, details) {
          for (const listener of [...this.listeners.get(name) ?? []]) isolate(() => details ? listener(data, details) : listener(data));
        }
      };
    }
  });

  // client/channel.ts
  var Channel;
  var init_channel = __esm({
    "client/channel.ts"() {
      "use strict";
      init_delta();
      init_emitter();
      Channel = class extends Emitter {
        /** @internal */
        constructor(name, { last, filter, delta }, savedCursor, publisher) {
          super();
          this.name = name;
          this.publisher = publisher;
          /** Each member's info by id. Only a presence channel has any. */
          this.members = /* @__PURE__ */ new Map();
          /** @internal */
          this.state = "pending";
          this.listenersForAll = /* @__PURE__ */ new Set();
          this.filter = filter;
          if (delta) this.deltas = new DeltaChain();
          this.beginning = { last, cursor: savedCursor ?? (last ? "" : void 0) };
        }
        /** Sends an event to the channel's other subscribers. Its name begins with `client-`. */
        publish(event, data = null) {
          return this.publisher(this, event, data);
        }
        /** @internal */
        get isPresence() {
          return this.name.startsWith("presence-");
        }
        /** @internal */
        get unusedCursor() {
          return this.beginning.cursor;
        }
        /** @internal */
        entry(clientCursor) {
          const { last, cursor } = this.beginning;
          const members = this.isPresence && this.state === "pending" || void 0;
          const options = { last, cursor: cursor === clientCursor ? void 0 : cursor, filter: this.filter, delta: this.deltas && true, members };
          return Object.values(options).some((value) => value !== void 0) ? { name: this.name, ...options } : this.name;
        }
        /** @internal */
        refuse(error) {
          this.state = "refused";
          this.emit("parkd:subscription_error", error);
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
          this.beginning = {};
          const members = [...this.members].map(([id, info]) => ({ id, info }));
          this.emit("parkd:subscription_succeeded", { count: members.length, members });
        }
        /** @internal */
        receive(record) {
          const { event: name, id = "", tags = {}, user_id: sender } = record;
          const data = this.deltas ? this.deltas.dataOf(record) : record.data;
          if (name === "parkd:members") return this.replaceMembers(data);
          if (name === "parkd:member_added") return this.add(data);
          if (name === "parkd:member_removed") return this.remove(data.id);
          const details = { id, tags, sender };
          this.emit(name, data, details);
          for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data, details));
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

  // core/pace.ts
  var MEMORY_MILLIS, PollPace;
  var init_pace = __esm({
    "core/pace.ts"() {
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

  // core/saved.ts
  var SEPARATOR, SavedCursor;
  var init_saved = __esm({
    "core/saved.ts"() {
      "use strict";
      SEPARATOR = "~";
      SavedCursor = class {
        constructor(text) {
          this.used = /* @__PURE__ */ new Set();
          const [position = "", ...parts] = text.split(SEPARATOR);
          this.position = position;
          this.waiting = new Map(parts.map((part) => decodeURIComponent(part).split(" ")));
        }
        of(channel) {
          return this.used.has(channel) ? void 0 : this.waiting.get(channel) ?? (this.position || void 0);
        }
        markUsed(channel) {
          if (this.of(channel)) this.used.add(channel);
        }
        static join(position, waiting) {
          return [position, ...waiting.map((pair) => encodeURIComponent(pair.join(" ")).replace(/~/g, "%7E"))].join(SEPARATOR);
        }
      };
    }
  });

  // client/transports.ts
  function requestFor(url, query, params) {
    const names = params.channels.filter((entry) => typeof entry === "string");
    const whole = [...names.map((name) => `channel=${encodeURIComponent(name)}`), `cursor=${encodeURIComponent(params.cursor)}`, ...query].join("&");
    if (!params.auth_token && names.length === params.channels.length && whole.length <= MAX_QUERY_LENGTH) return [`${url}?${whole}`, {}];
    return [`${url}?${query.join("&")}`, { method: "POST", body: JSON.stringify(params) }];
  }
  function parseRecord(text) {
    const record = JSON.parse(text);
    const field = ',"data":';
    if (record.base) record.baseText = text.slice(text.indexOf(field) + field.length, text.lastIndexOf(',"base":true'));
    return record;
  }
  async function fetchJson(url, init) {
    const response = await fetch(url, init);
    if (response.ok) return response.json();
    const cause = await response.json().then((body) => body.error, () => void 0);
    throw new Refusal(response.status, cause ?? `status ${response.status}`);
  }
  async function overSse([url, init], signal, take) {
    const reader = (await fetch(url, { ...init, signal })).body?.getReader();
    const decoder = new TextDecoder();
    let unfinished = "";
    for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
      const lines = (unfinished + decoder.decode(chunk.value, { stream: true })).split("\n");
      unfinished = lines.pop() ?? "";
      for (const line of lines) if (line.startsWith("data: ") && !signal.aborted) take(parseRecord(line.slice(6)));
    }
  }
  var MAX_QUERY_LENGTH, Refusal, Watchdog;
  var init_transports = __esm({
    "client/transports.ts"() {
      "use strict";
      MAX_QUERY_LENGTH = 2e3;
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

  // client/socket.ts
  var CommandSocket;
  var init_socket = __esm({
    "client/socket.ts"() {
      "use strict";
      init_transports();
      CommandSocket = class {
        constructor(Socket, url, signal, take) {
          this.pending = /* @__PURE__ */ new Map();
          this.lastId = 0;
          const socket = new Socket(url.replace(/^http/, "ws"));
          this.socket = socket;
          socket.onmessage = ({ data }) => {
            const record = parseRecord(data);
            if (record.event === "parkd:reply") {
              this.pending.get(record.to)?.onReply(record);
              this.pending.delete(record.to);
            }
            if (!signal.aborted) take(record);
          };
          const ended = new Promise((resolve) => {
            socket.onclose = socket.onerror = () => resolve();
            signal.addEventListener("abort", () => {
              socket.onmessage = null;
              socket.close();
              resolve();
            });
          });
          this.ended = ended.then(() => this.pending.forEach(({ onClose }) => onClose?.()));
        }
        send(command, fields, onReply, onClose) {
          const id = ++this.lastId;
          this.socket.send(JSON.stringify({ command, id, ...fields }));
          this.pending.set(id, { onReply, onClose });
        }
        /** Resolves when the broker has accepted the command. */
        call(command, fields) {
          return new Promise((resolve, reject) => {
            const onReply = ({ ok, code = 0, error = "" }) => ok ? resolve() : reject(new Refusal(code, error));
            this.send(command, fields, onReply, () => reject(new Error("the connection ended before the broker's reply")));
          });
        }
      };
    }
  });

  // client/subscriptions.ts
  var RENEWAL_SHARE, SHORTEST_RENEWAL_MILLIS, LONGEST_RENEWAL_MILLIS, Subscriptions;
  var init_subscriptions = __esm({
    "client/subscriptions.ts"() {
      "use strict";
      init_transports();
      RENEWAL_SHARE = 0.75;
      SHORTEST_RENEWAL_MILLIS = 500;
      LONGEST_RENEWAL_MILLIS = 864e5;
      Subscriptions = class {
        constructor(socket, owner, signal) {
          this.socket = socket;
          this.owner = owner;
          this.signal = signal;
          /** The channels that the broker has been asked for, and whether it has agreed yet. */
          this.held = /* @__PURE__ */ new Map();
          this.updates = Promise.resolve();
          signal.addEventListener("abort", () => clearTimeout(this.renewal));
        }
        /** Records that come before the broker has agreed belong to an earlier subscription. */
        has(channel) {
          return this.held.get(channel) ?? false;
        }
        update(isRenewal = false) {
          this.updates = this.updates.then(async () => {
            if (!this.signal.aborted) await this.owner.authorize(isRenewal);
            if (!this.signal.aborted) this.sendChanges();
          });
        }
        sendChanges() {
          const wanted = this.owner.wanted();
          const left = [...this.held.keys()].filter((channel) => !wanted.includes(channel));
          const joined = wanted.filter((channel) => !this.held.has(channel));
          for (const channel of left) this.held.delete(channel);
          for (const channel of joined) this.held.set(channel, false);
          if (left.length > 0) this.socket.send("unsubscribe", { channels: left.map(({ name }) => name) }, () => void 0);
          const params = this.owner.paramsFor(joined);
          const auth_token = params.auth_token === this.sentToken ? void 0 : params.auth_token;
          this.sentToken = params.auth_token;
          if (joined.length > 0) this.socket.send("subscribe", { ...params, auth_token }, (reply) => this.takeReply(reply, joined));
          else if (auth_token) this.socket.send("token", { auth_token }, (reply) => this.takeReply(reply, []));
        }
        takeReply({ ok, refused = [], truncated = [], expires_in, cursor }, joined) {
          if (!ok || refused.some(({ code }) => code === 401)) return this.owner.drop();
          this.owner.onLive(cursor);
          clearTimeout(this.renewal);
          if (expires_in !== void 0) {
            const millis = Math.min(Math.max(1e3 * RENEWAL_SHARE * expires_in, SHORTEST_RENEWAL_MILLIS), LONGEST_RENEWAL_MILLIS);
            this.renewal = setTimeout(() => this.update(true), millis);
          }
          for (const channel of joined.filter((each) => this.held.has(each))) {
            const refusal = refused.find((each) => each.channel === channel.name);
            if (refusal) {
              this.held.delete(channel);
              channel.refuse(new Refusal(refusal.code, refusal.error));
              continue;
            }
            this.held.set(channel, true);
            if (!channel.isPresence) channel.confirm();
          }
          for (const name of truncated) this.owner.onTruncated(name);
          this.owner.onSettled();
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
  function isFinal(error) {
    return error instanceof Refusal && [400, 403].includes(error.status);
  }
  function randomId() {
    const words = globalThis.crypto?.getRandomValues?.(new Uint32Array(4)) ?? [Math.random(), Math.random()];
    return words.join("-");
  }
  var MAX_CHANNELS, REQUEST_MILLIS, FIRST_PAUSE_MILLIS, LONGEST_PAUSE_MILLIS, Parkd;
  var init_client = __esm({
    "client/client.ts"() {
      "use strict";
      init_channel();
      init_emitter();
      init_pace();
      init_saved();
      init_socket();
      init_subscriptions();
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
          this.token = "";
          /** Lets the broker keep this client's own events from it, on whichever connection. */
          this.id = randomId();
          this.lastPublish = Promise.resolve();
          /** How many transports have turned out not to work here. */
          this.fallbacks = 0;
          this.failures = 0;
          this.tokenFailures = 0;
          this.isStopped = true;
          this.restart = () => {
            this.run?.abort();
            this.retryDeferred();
            const isPaused = this.options.pauseWhenHidden && globalThis.document?.hidden;
            if (this.isStopped || isPaused || this.channels.size === 0) return this.setTransport(void 0);
            const { signal } = this.run = new AbortController();
            void Promise.resolve().then(() => this.keepConnected(signal));
          };
          this.publish = async (channel, event, data) => {
            if (channel.state !== "subscribed" || this.channels.get(channel.name) !== channel) throw new Error(`not subscribed to ${channel.name}`);
            const fields = { channel: channel.name, event, data };
            if (this.subscriptions?.has(channel)) return this.subscriptions.socket.call("publish", fields);
            const sent = this.lastPublish.then(async () => {
              const body = JSON.stringify({ ...fields, auth_token: this.token, client_id: this.id });
              const watchdog = new Watchdog(new AbortController().signal, REQUEST_MILLIS);
              await fetchJson(`${this.url}/publish`, { method: "POST", body, signal: watchdog.signal }).finally(watchdog.stop);
            });
            this.lastPublish = sent.catch(() => void 0);
            return sent;
          };
          this.url = `${(options.url ?? location.origin).replace(/^ws/, "http").replace(/\/$/, "")}/app/${encodeURIComponent(options.appKey)}`;
          this.pace = new PollPace(options.wait ?? 25);
          this.saved = new SavedCursor(options.cursor ?? "");
          this.position = this.saved.position;
          this.reconnect();
        }
        /** The position in all subscribed channels. Save it in a listener, together with what that has changed. */
        get cursor() {
          const waiting = [...this.channels.values()].flatMap(({ name, unusedCursor }) => unusedCursor ? [[name, unusedCursor]] : []);
          return SavedCursor.join(this.position, waiting);
        }
        subscribe(name, options) {
          const known = this.channels.get(name);
          if (known) return known;
          if (this.channels.size === MAX_CHANNELS) throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
          if (/^$|[\s\0-\x1f]/.test(name) || encodeURIComponent(name).replace(/%../g, "x").length > 200) throw new RangeError(`invalid channel name: ${name}`);
          const channel = new Channel(name, options ?? {}, this.saved.of(name), this.publish);
          this.channels.set(name, channel);
          this.applyChanges();
          return channel;
        }
        unsubscribe(name) {
          const channel = this.channels.get(name);
          if (!channel) return;
          this.channels.delete(name);
          if (!channel.unusedCursor) this.saved.markUsed(name);
          if (this.channels.size === 0) this.position = "";
          this.applyChanges();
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
        /** A WebSocket takes a change of channels as it is. The other transports make a new request. */
        applyChanges() {
          if (!this.subscriptions || this.channels.size === 0) return this.restart();
          this.retryDeferred();
          this.subscriptions.update();
        }
        retryDeferred() {
          for (const channel of this.channels.values()) if (channel.state === "deferred") channel.state = "pending";
        }
        async keepConnected(signal) {
          while (!signal.aborted) {
            let isWorthRetrying = this.options.autoReconnect ?? true;
            try {
              if (!await this.connect(signal)) continue;
            } catch (error) {
              if (signal.aborted) return;
              if (error instanceof Refusal && error.status === 401) this.token = "";
              isWorthRetrying && (isWorthRetrying = !isFinal(error));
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
          await this.poll(0, signal).catch(async (error) => {
            if (!isFinal(error) || !await this.refuseAlone(signal)) throw error;
            await this.poll(0, signal);
          });
          const transports = this.options.transports ?? ["ws", "sse", "poll"];
          const transport = transports[this.fallbacks % transports.length] ?? "poll";
          if (transport === "poll") await this.keepPolling(signal);
          else if (!await this.stream(transport, signal) && !signal.aborted) return ++this.fallbacks % transports.length === 0;
          return true;
        }
        async authorize(signal, isRenewal = false) {
          const guarded = this.active().filter(({ name }) => needsToken(name));
          const lacking = guarded.filter(({ name }) => isRenewal || !allows(this.token, name));
          if (lacking.length === 0) return;
          const watchdog = new Watchdog(signal, REQUEST_MILLIS);
          const token = await fetchToken(this.options, guarded.map(({ name }) => name), watchdog.signal).finally(watchdog.stop).catch((error) => this.defer(lacking, error, signal));
          if (signal.aborted || token === void 0) return;
          const refused = guarded.filter(({ name }) => !allows(token, name));
          [this.token, this.tokenFailures] = [token, 0];
          for (const channel of refused) channel.refuse(new Refusal(403, `not allowed: ${channel.name}`));
        }
        /** Lets the other channels go on. A subscribed one cannot be left out, or the cursor would forget it. */
        defer(channels, error, signal) {
          if (signal.aborted || channels.length === this.active().length || channels.some(({ state }) => state === "subscribed")) throw error;
          for (const channel of channels) channel.state = "deferred";
          if (this.options.autoReconnect ?? true) void backOff(this.tokenFailures++, signal).then(() => signal.aborted || this.applyChanges());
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
        /** The broker refuses a whole poll for one channel. Returns whether others are left to go on. */
        async refuseAlone(signal) {
          const suspects = this.active().filter(({ state }) => state === "pending");
          const outcomes = await Promise.all(suspects.map((channel) => this.fetchPage([channel], 0, signal).catch((error) => error)));
          const count = outcomes.filter(isFinal).length;
          if (signal.aborted || count === 0 || count === this.active().length) return false;
          outcomes.forEach((outcome, index) => isFinal(outcome) && suspects[index]?.refuse(outcome));
          return true;
        }
        fetchPage(channels, wait, signal) {
          const watchdog = new Watchdog(signal, 1e3 * wait + REQUEST_MILLIS);
          const [url, init] = requestFor(`${this.url}/poll`, [`wait=${wait}`], this.paramsFor(channels));
          return fetchJson(url, { ...init, signal: watchdog.signal }).finally(watchdog.stop);
        }
        async poll(wait, signal) {
          const page = await this.fetchPage(this.active(), wait, signal);
          if (signal.aborted) throw new Error("superseded");
          const channels = this.active();
          this.position = page.cursor;
          if (page.closed) throw new Refusal(401, page.closed.reason ?? "closed");
          for (const [channel, data] of Object.entries(page.members ?? {})) this.take({ event: "parkd:members", channel, data });
          for (const channel of channels) channel.confirm();
          for (const channel of page.truncated ?? []) this.report("truncated", channel);
          for (const channel of page.gaps) this.report("gap", channel);
          for (const event of page.events) if (channels.some((channel) => channel === this.channels.get(event.channel ?? ""))) this.take(event);
        }
        /** Returns whether it ever became ready. */
        async stream(transport, signal) {
          const watchdog = new Watchdog(signal, this.options.connectTimeout ?? 5e3);
          let wasReady = false;
          const noteRecord = ({ event, code }) => {
            watchdog.feed(this.options.silenceTimeout ?? 45e3);
            wasReady || (wasReady = event === "parkd:ready");
            if (event === "parkd:closed" && code === 401) this.token = "";
          };
          if (watchdog.signal.aborted) return false;
          const connection = transport === "ws" ? this.followSocket(watchdog, noteRecord) : this.followSse(watchdog, noteRecord);
          await connection.catch(() => void 0).finally(watchdog.stop);
          return wasReady;
        }
        followSse({ signal }, noteRecord) {
          return overSse(requestFor(`${this.url}/sse`, [], this.paramsFor(this.active())), signal, (record) => {
            noteRecord(record);
            this.position = record.cursor ?? this.position;
            if (record.event === "parkd:ready") this.setConnected("sse");
            else this.take(record);
          });
        }
        async followSocket({ signal, stop }, noteRecord) {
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
          const owner = {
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
            drop: stop
          };
          const subscriptions = new Subscriptions(socket, owner, signal);
          signal.addEventListener("abort", () => this.subscriptions === subscriptions && (this.subscriptions = void 0));
          await socket.ended;
        }
        take(record) {
          if (record.channel === void 0) return;
          if (record.event === "parkd:gap") return this.report("gap", record.channel);
          this.channels.get(record.channel)?.receive(record);
        }
        report(loss, name) {
          const channel = this.channels.get(name);
          channel?.emit(`parkd:${loss}`);
          if (channel) this.emit(loss, { channel: name });
        }
        active() {
          return [...this.channels.values()].filter(({ state }) => state === "pending" || state === "subscribed");
        }
        paramsFor(channels) {
          const credentials = this.token ? { auth_token: this.token, client_id: this.id } : {};
          return { channels: channels.map((channel) => channel.entry(this.position)), cursor: this.position, ...credentials };
        }
        setConnected(transport) {
          this.failures = 0;
          this.setTransport(transport);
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
