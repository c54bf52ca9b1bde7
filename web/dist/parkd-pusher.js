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

  // client/driver.ts
  function isolate(call) {
    try {
      call();
    } catch (error) {
      setTimeout(() => {
        throw error;
      });
    }
  }
  var Driver;
  var init_driver = __esm({
    "client/driver.ts"() {
      "use strict";
      Driver = class {
        constructor(machine, host) {
          this.machine = machine;
          this.host = host;
          this.running = /* @__PURE__ */ new Map();
          this.isRunning = false;
          this.isDue = false;
        }
        /** Does all that the core has to give. Inside a listener it does nothing, as that is under way. */
        run() {
          if (this.isRunning) return;
          this.isRunning = true;
          try {
            for (let output; output = this.machine.next(Date.now()); ) this.perform(output);
          } finally {
            this.isRunning = false;
          }
        }
        /** The app can first add its listeners, and channels that it adds together share a request. */
        runSoon() {
          if (this.isDue) return;
          this.isDue = true;
          void Promise.resolve().then(() => {
            this.isDue = false;
            this.run();
          });
        }
        perform(output) {
          switch (output.kind) {
            case "start":
              return this.start(output.id, output.work);
            case "send":
              return this.running.get(output.id)?.job?.send?.(output.text);
            case "abort":
              this.running.get(output.id)?.abort();
              return void this.running.delete(output.id);
            case "notify":
              return this.host.notify(output.notice);
          }
        }
        start(id, work) {
          const report = (result) => {
            if (result.kind !== "record") this.running.delete(id);
            this.machine.receive(id, result);
            this.run();
          };
          if (work.kind === "timer" || work.kind === "pause") {
            const share = work.kind === "pause" ? 0.5 + Math.random() / 2 : 1;
            const timer = setTimeout(() => report({ kind: "done", value: void 0 }), share * work.millis);
            this.running.set(id, { abort: () => clearTimeout(timer) });
            return;
          }
          const controller = new AbortController();
          const { signal } = controller;
          const job = { signal, onRecord: (record) => report({ kind: "record", record }) };
          this.running.set(id, { abort: () => controller.abort(), job });
          const outcome = new Promise((resolve) => {
            resolve(work.kind === "load" ? work.load({ signal }) : this.host.request?.(work, job));
          });
          outcome.then(
            (value) => report({ kind: "done", value }),
            (error) => report({ kind: "failed", error })
          );
        }
      };
    }
  });

  // core/agenda.ts
  var REQUEST_MILLIS, FIRST_PAUSE_MILLIS, LONGEST_PAUSE_MILLIS, Agenda;
  var init_agenda = __esm({
    "core/agenda.ts"() {
      "use strict";
      REQUEST_MILLIS = 1e4;
      FIRST_PAUSE_MILLIS = 200;
      LONGEST_PAUSE_MILLIS = 15e3;
      Agenda = class {
        constructor() {
          /** Milliseconds, as the driver last gave them. */
          this.now = 0;
          this.outputs = [];
          this.steps = [];
          this.running = /* @__PURE__ */ new Map();
          this.lastId = 0;
        }
        start(work, handlers, limitMillis) {
          const id = ++this.lastId;
          let deadline;
          const finish = () => {
            deadline?.cancel();
            return this.running.delete(id);
          };
          const task = {
            send: (text) => this.outputs.push({ kind: "send", id, text }),
            abort: () => this.outputs.push({ kind: "abort", id }),
            cancel: () => finish() && task.abort(),
            limit: (millis) => {
              deadline?.cancel();
              deadline = this.after(millis, () => {
                task.cancel();
                handlers.onFailed?.(new Error(`the ${work.kind} request took too long`));
              });
            }
          };
          this.running.set(id, (result) => {
            if (result.kind === "record") return handlers.onRecord?.(result.record);
            finish();
            if (result.kind === "done") handlers.onDone(result.value);
            else handlers.onFailed?.(result.error);
          });
          if (limitMillis !== void 0) task.limit(limitMillis);
          this.outputs.push({ kind: "start", id, work });
          return task;
        }
        after(millis, onDone) {
          return this.start({ kind: "timer", millis }, { onDone });
        }
        /** The pause doubles with each earlier failure. */
        backOff(earlierFailures, onDone) {
          const millis = Math.min(FIRST_PAUSE_MILLIS * 2 ** earlierFailures, LONGEST_PAUSE_MILLIS);
          return this.start({ kind: "pause", millis }, { onDone });
        }
        notify(notice) {
          this.outputs.push({ kind: "notify", notice });
        }
        /** Has these steps taken before any other input. Listeners are called between them. */
        continueWith(steps) {
          this.steps = steps.concat(this.steps);
        }
        /** The result of a task that has been cancelled by its turn is dropped. */
        receive(id, result) {
          this.steps.push(() => this.running.get(id)?.(result));
        }
        /** Returns whether there was a step to take. */
        step() {
          const step = this.steps.shift();
          step?.();
          return step !== void 0;
        }
        takeOutput() {
          return this.outputs.shift();
        }
      };
    }
  });

  // core/held.ts
  var MAX_EVENTS, MAX_CHARACTERS, HeldEvents;
  var init_held = __esm({
    "core/held.ts"() {
      "use strict";
      MAX_EVENTS = 1e4;
      MAX_CHARACTERS = 16 * 1024 * 1024;
      HeldEvents = class {
        constructor() {
          this.entries = [];
          this.size = 0;
        }
        get isEmpty() {
          return this.entries.length === 0;
        }
        get isFull() {
          return this.entries.length >= MAX_EVENTS || this.size >= MAX_CHARACTERS;
        }
        get newest() {
          return this.entries[this.entries.length - 1]?.event;
        }
        push(event) {
          const size = this.isEmpty ? 0 : JSON.stringify(event.data)?.length ?? 0;
          this.entries.push({ event, size });
          this.size += size;
        }
        shift() {
          const entry = this.entries.shift();
          this.size -= entry?.size ?? 0;
          return entry?.event;
        }
        clear() {
          this.entries = [];
          this.size = 0;
        }
      };
    }
  });

  // core/loader.ts
  var Loader;
  var init_loader = __esm({
    "core/loader.ts"() {
      "use strict";
      Loader = class {
        constructor(agenda, load, isDue, listener) {
          this.agenda = agenda;
          this.load = load;
          this.listener = listener;
          this.failures = 0;
          this.hasRun = false;
          this.state = { name: isDue ? "due" : "loaded" };
        }
        /** Events have to be held for as long as this is true. */
        get isLoading() {
          return this.state.name !== "loaded" && this.state.name !== "closed";
        }
        /** The channel's position must be fixed before this is called. */
        startIfDue() {
          if (this.state.name !== "due") return;
          const task = this.agenda.start({ kind: "load", load: this.load }, {
            onDone: (state) => this.succeed(state),
            onFailed: (error) => this.fail(error)
          });
          this.state = { name: "running", task };
          this.hasRun = true;
        }
        /** What was loaded, or is being loaded, may be out of date. */
        invalidate() {
          if (this.state.name === "loaded") {
            this.state = { name: "due" };
          } else if (this.state.name === "running") {
            this.state.task.abort();
            this.state = { name: "stale", task: this.state.task };
          }
        }
        /** Another load may have overwritten what this one has read. */
        invalidateIfUsed() {
          if (this.hasRun) this.invalidate();
        }
        /** Stops all work until the next call of `startIfDue`. */
        suspend() {
          if (this.state.name === "pausing") {
            this.state.task.cancel();
            this.state = { name: "due" };
          } else if (this.state.name === "running") {
            this.invalidate();
          }
        }
        close() {
          this.suspend();
          this.state = { name: "closed" };
        }
        succeed(state) {
          if (this.state.name === "closed") return this.listener.onLate();
          if (this.state.name === "stale") {
            this.state = { name: "due" };
            return;
          }
          this.state = { name: "loaded" };
          this.failures = 0;
          this.listener.onLoaded(state);
        }
        fail(error) {
          if (this.state.name === "closed") return;
          if (this.state.name === "stale") {
            this.state = { name: "due" };
            return;
          }
          const task = this.agenda.backOff(this.failures++, () => this.state = { name: "due" });
          this.state = { name: "pausing", task };
          this.listener.onFailed(error);
        }
      };
    }
  });

  // pusher/core.ts
  function isPublished({ event }) {
    return !event.startsWith("pusher:") && !event.startsWith("pusher_internal:");
  }
  var GAP, POSITION, SUCCEEDED, REFUSED, MAX_EARLIER_SOCKETS, Core;
  var init_core = __esm({
    "pusher/core.ts"() {
      "use strict";
      init_agenda();
      init_held();
      init_loader();
      GAP = "parkd:gap";
      POSITION = "pusher_internal:parkd_position";
      SUCCEEDED = "pusher_internal:subscription_succeeded";
      REFUSED = "pusher:subscription_error";
      MAX_EARLIER_SOCKETS = 16;
      Core = class {
        constructor(channels) {
          this.channels = channels;
          this.agenda = new Agenda();
          this.subscriptions = /* @__PURE__ */ new Map();
          /** Those that have a loader or a held event. The others need no attention between messages. */
          this.loading = /* @__PURE__ */ new Set();
          /** The present connection's id comes last. A replay leaves out what was kept from the earlier ones. */
          this.sockets = [];
        }
        noteConnected(socketId) {
          this.sockets = [...this.sockets.slice(-MAX_EARLIER_SOCKETS), socketId];
        }
        /** If the app has ended the connection, no load is retried until it connects again. */
        noteDisconnected(isByApp) {
          for (const subscription of this.subscriptions.values()) {
            subscription.coming = [];
            subscription.opening = void 0;
            subscription.repeatTimer?.cancel();
            if (isByApp) subscription.loaders.forEach((loader) => loader.suspend());
          }
        }
        /**
         * Returns the request with all that the channel needs to resume. pusher-js does not notice when
         * a message of its HTTP fallback is lost, so this depends on no other, and is repeated if need be.
         */
        prepare(request) {
          const subscription = this.find(request.channel);
          if (!subscription || this.channels.isSubscribed(request.channel)) return request;
          const repeat = () => this.agenda.notify({ kind: "repeat", subscription, request });
          subscription.repeatTimer?.cancel();
          subscription.repeatTimer = this.agenda.after(REQUEST_MILLIS, repeat);
          const { cursor } = subscription;
          return { ...request, parkd_resume: cursor ? { cursor, sockets: this.sockets.slice(0, -1) } : {} };
        }
        /** Returns what is known of a channel that the app has. */
        find(name) {
          const known = this.subscriptions.get(name);
          if (known && this.isCurrent(known)) return known;
          const target = this.channels.targetOf(name);
          if (known || target) this.forgetLeft();
          if (!target) return void 0;
          const hasBegun = this.channels.isSubscribed(name);
          const subscription = { name, target, hasBegun, coming: [], held: new HeldEvents(), loaders: /* @__PURE__ */ new Set() };
          this.subscriptions.set(name, subscription);
          return subscription;
        }
        isCurrent({ name, target }) {
          return target === this.channels.targetOf(name);
        }
        /** Returns a function that ends the loading. */
        follow(subscription, { cursor, load }) {
          const loader = load && this.addLoader(subscription, load, !cursor);
          if (cursor && !subscription.hasBegun) {
            subscription.cursor = cursor;
            subscription.hasBegun = true;
          } else if (cursor && cursor !== subscription.cursor) {
            subscription.cursor = this.channels.isSubscribed(subscription.name) ? subscription.cursor : void 0;
            this.reportGap(subscription);
          }
          return () => {
            loader?.close();
            if (loader) subscription.loaders.delete(loader);
          };
        }
        /** pusher-js keeps a channel whose subscription is under way, in case it is taken again. */
        stopLoading(name) {
          const loaders = this.subscriptions.get(name)?.loaders;
          loaders?.forEach((loader) => loader.close());
          loaders?.clear();
        }
        take(message) {
          const subscription = message.channel === void 0 ? void 0 : this.find(message.channel);
          if (!subscription) return this.pass(message);
          if (!this.channels.isSubscribed(subscription.name)) return this.takeBeforeSuccess(subscription, message);
          if (message.event === POSITION) {
            this.pass(message);
            return this.takePosition(subscription, message.data);
          }
          subscription.cursor = subscription.coming.pop() ?? subscription.cursor;
          if (!isPublished(message) || !this.loading.has(subscription)) return this.pass(message);
          if (subscription.held.isFull) this.reportGap(subscription);
          subscription.held.push(message);
        }
        receive(id, result) {
          this.agenda.receive(id, result);
        }
        /** Returns nothing when all input has been dealt with. */
        next() {
          for (; ; ) {
            const output = this.agenda.takeOutput();
            if (output) return output;
            if (this.handOver() || this.agenda.step()) continue;
            this.plan();
            return this.agenda.takeOutput();
          }
        }
        /** Events that come this early are the end of an earlier subscription, with a hole behind them. */
        takeBeforeSuccess(subscription, message) {
          if (!isPublished(message)) this.pass(message);
          if (message.event === POSITION) subscription.opening = message.data;
          if (message.event === SUCCEEDED || message.event === REFUSED) subscription.repeatTimer?.cancel();
          if (message.event !== SUCCEEDED) return;
          const { opening, hasBegun } = subscription;
          subscription.opening = void 0;
          subscription.hasBegun = true;
          if (opening?.resumed) return;
          subscription.cursor = opening?.now;
          if (hasBegun) this.reportGap(subscription);
        }
        takePosition(subscription, { gap, now, next }) {
          subscription.cursor = now ?? subscription.cursor;
          subscription.coming = [...next ?? []].reverse();
          if (gap) this.reportGap(subscription);
        }
        /** What is held is older than what the next load will read, so the gap covers it too. */
        reportGap(subscription) {
          subscription.held.clear();
          for (const loader of subscription.loaders) loader.invalidate();
          this.agenda.notify({ kind: "event", subscription, name: GAP });
        }
        addLoader(subscription, load, isDue) {
          const loader = new Loader(this.agenda, load, isDue, {
            onLoaded: (data) => this.agenda.notify({ kind: "event", subscription, name: "parkd:loaded", data }),
            onFailed: (data) => this.agenda.notify({ kind: "event", subscription, name: "parkd:load_error", data }),
            onLate: () => this.subscriptions.get(subscription.name)?.loaders.forEach((each) => each.invalidateIfUsed())
          });
          subscription.loaders.add(loader);
          this.loading.add(subscription);
          return loader;
        }
        pass(message) {
          this.agenda.notify({ kind: "message", message });
        }
        handOver() {
          for (const subscription of this.loading) {
            if (!this.isCurrent(subscription)) this.forget(subscription);
            if ([...subscription.loaders].some(({ isLoading }) => isLoading)) continue;
            const message = subscription.held.shift();
            if (message) this.pass(message);
            if (message) return true;
          }
          return false;
        }
        plan() {
          for (const subscription of this.loading) {
            if (subscription.loaders.size === 0) this.loading.delete(subscription);
            if (!this.channels.isSubscribed(subscription.name)) continue;
            for (const loader of subscription.loaders) loader.startIfDue();
          }
        }
        forgetLeft() {
          for (const subscription of this.subscriptions.values()) {
            if (!this.isCurrent(subscription)) this.forget(subscription);
          }
        }
        forget(subscription) {
          for (const loader of subscription.loaders) loader.close();
          subscription.repeatTimer?.cancel();
          subscription.held.clear();
          this.loading.delete(subscription);
          this.subscriptions.delete(subscription.name);
        }
      };
    }
  });

  // pusher/resumable.ts
  function plugInOf(pusher) {
    const plugIn = plugIns.get(pusher) ?? new PlugIn(pusher);
    plugIns.set(pusher, plugIn);
    return plugIn;
  }
  function resumable(pusher) {
    plugInOf(pusher);
    return pusher;
  }
  function follow(channel, options) {
    return plugInOf(channel.pusher).follow(channel.name, options);
  }
  var USER_PREFIX, plugIns, PlugIn;
  var init_resumable = __esm({
    "pusher/resumable.ts"() {
      "use strict";
      init_driver();
      init_core();
      USER_PREFIX = "#server-to-user-";
      plugIns = /* @__PURE__ */ new WeakMap();
      PlugIn = class {
        constructor(pusher) {
          this.pusher = pusher;
          /** They wait until the app's present code has run, so that `follow` can still give a cursor. */
          this.subscribes = [];
          const isForUser = (name) => name.startsWith(USER_PREFIX);
          this.core = new Core({
            targetOf: (name) => isForUser(name) ? pusher.user : pusher.channel(name),
            isSubscribed: (name) => (isForUser(name) ? pusher.user?.serverToUserChannel : pusher.channel(name))?.subscribed ?? false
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
            if (event === "state_change") this.noteState(data.current);
            if (event !== "message") return this.emit(event, data, metadata);
            this.core.take(data);
            this.driver.run();
            return connection;
          };
          this.noteState(connection.state);
          for (const channel of [...pusher.allChannels(), pusher.user?.serverToUserChannel]) {
            if (channel) this.core.find(channel.name);
          }
        }
        follow(name, options) {
          const subscription = this.core.find(name);
          if (!subscription) throw new Error(`not subscribed to ${name}`);
          const stop = this.core.follow(subscription, options);
          this.driver.runSoon();
          return () => {
            stop();
            this.driver.runSoon();
          };
        }
        noteState(state) {
          this.subscribes = [];
          if (state === "connected") {
            this.core.noteConnected(this.pusher.connection.socket_id);
            this.send("parkd:resume", {});
          } else {
            this.core.noteDisconnected(state === "disconnected");
            this.driver.runSoon();
          }
        }
        sendEvent(event, data, channel) {
          if (event === "pusher:subscribe" && this.pusher.connection.state === "connected") {
            this.subscribes.push(data);
            void Promise.resolve().then(() => this.sendSubscribes());
            return true;
          }
          this.sendSubscribes();
          return this.send(event, data, channel);
        }
        sendSubscribes() {
          if (this.subscribes.length === 0) return;
          for (const request of this.subscribes.splice(0)) this.send("pusher:subscribe", this.core.prepare(request));
          this.driver.runSoon();
        }
        /** An exception must not reach the transport, which would drop the frames that came with this one. */
        notify(notice) {
          if (notice.kind === "message") return isolate(() => this.emit("message", notice.message));
          const { subscription } = notice;
          if (!this.core.isCurrent(subscription)) return;
          if (notice.kind === "repeat") return void this.sendEvent("pusher:subscribe", notice.request);
          const { name, data } = notice;
          const target = subscription.target;
          if (name !== GAP) {
            return isolate(() => target.emit(name, data, {}));
          }
          isolate(() => target.emit(GAP));
          isolate(() => this.pusher.global_emitter.emit(GAP, { channel: subscription.name }));
        }
      };
    }
  });

  // pusher/global.ts
  var require_global = __commonJS({
    "pusher/global.ts"() {
      init_resumable();
      Object.assign(globalThis, { resumable: Object.assign(resumable, { follow }) });
    }
  });
  require_global();
})();
if (typeof module === "object") module.exports = { resumable: globalThis.resumable, follow: globalThis.resumable.follow };
