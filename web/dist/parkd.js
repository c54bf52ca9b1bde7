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

  // core/protocol.ts
  var Refusal;
  var init_protocol = __esm({
    "core/protocol.ts"() {
      "use strict";
      Refusal = class extends Error {
        constructor(status, message, channel) {
          super(message);
          this.status = status;
          this.channel = channel;
        }
      };
    }
  });

  // core/token.ts
  function claimsOf(text) {
    const [, claims = ""] = text.split(".");
    try {
      const bytes = atob(claims.replace(/-/g, "+").replace(/_/g, "/"));
      const escape = (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`;
      return { ...JSON.parse(decodeURIComponent(bytes.replace(/[^a-z]/g, escape))) };
    } catch {
      throw new Refusal(401, "the token is not a JWT");
    }
  }
  var Token;
  var init_token = __esm({
    "core/token.ts"() {
      "use strict";
      init_protocol();
      Token = class {
        /** Throws a refusal like the broker's if the claims cannot be read. */
        constructor(text) {
          this.text = text;
          const { channels = [], sub } = claimsOf(text);
          if (!Array.isArray(channels) || channels.some((grant) => typeof grant !== "string")) {
            throw new Refusal(401, "the token needs `channels` as a list of strings");
          }
          const grants = channels;
          this.names = new Set(grants);
          this.prefixes = grants.filter((grant) => grant.endsWith("*")).map((grant) => grant.slice(0, -1));
          this.userChannel = `#server-to-user-${sub}`;
        }
        allows(channel) {
          if (channel.startsWith("#")) return channel === this.userChannel;
          return this.names.has(channel) || this.prefixes.some((prefix) => channel.startsWith(prefix));
        }
      };
    }
  });

  // core/authorization.ts
  var Authorization;
  var init_authorization = __esm({
    "core/authorization.ts"() {
      "use strict";
      init_agenda();
      init_protocol();
      init_token();
      Authorization = class {
        constructor(agenda, subscriptions, retries) {
          this.agenda = agenda;
          this.subscriptions = subscriptions;
          this.retries = retries;
          this.state = { name: "idle" };
          /** The requests that have failed, and the tokens that were refused, since one last worked. */
          this.failures = 0;
          this.isRenewalDue = false;
          this.wasLastRejected = false;
        }
        /** Whether a token is on its way, with no reason to doubt that it will come. */
        get isExpected() {
          return this.state.name === "fetching" && this.failures === 0;
        }
        allows({ needsToken, name }) {
          return !needsToken || (this.token?.allows(name) ?? false);
        }
        plan() {
          if (this.state.name !== "idle") return;
          const guarded = this.guarded();
          if (!guarded.some((subscription) => this.isRenewalDue || !this.allows(subscription))) return;
          const task = this.agenda.start({ kind: "token", channels: guarded.map(({ name }) => name) }, {
            onDone: (text) => this.adopt(text, guarded),
            onFailed: (error) => {
              this.agenda.notify({ name: "error", data: error });
              this.pause();
            }
          }, REQUEST_MILLIS);
          this.state = { name: "fetching", task };
        }
        /** The present token serves until the next one has come. */
        renew() {
          this.isRenewalDue = true;
        }
        /** The broker has let the client into a guarded channel. */
        noteAccepted() {
          if (this.wasLastRejected) this.failures = 0;
          this.wasLastRejected = false;
        }
        /** The broker has ended a subscription that the token had opened. */
        discard(token) {
          if (token === this.token) this.token = void 0;
        }
        /** A token may simply have run out, so only the second one in a row is the app's fault. */
        reject(token, error) {
          if (token !== this.token) return;
          this.token = void 0;
          if (this.wasLastRejected) this.distrust(error);
          this.wasLastRejected = true;
        }
        /** Ends a pause, since the app has changed something. */
        wake() {
          if (this.state.name !== "fetching") this.stop();
        }
        stop() {
          if ("task" in this.state) this.state.task.cancel();
          this.state = { name: "idle" };
        }
        /** Forgets the token and its troubles, since another user may have signed in. */
        reset() {
          this.stop();
          this.token = void 0;
          this.failures = 0;
          this.wasLastRejected = false;
        }
        guarded() {
          return this.subscriptions.all().filter(({ isWanted, needsToken }) => isWanted && needsToken);
        }
        /** An empty text means that the app has turned the user down. */
        adopt(text, asked) {
          this.state = { name: "idle" };
          this.isRenewalDue = false;
          try {
            this.token = text ? new Token(text) : void 0;
          } catch (error) {
            if (this.token) this.renew();
            return this.distrust(error);
          }
          if (!this.wasLastRejected) this.failures = 0;
          for (const subscription of asked.filter((each) => !this.allows(each))) {
            subscription.refuse(new Refusal(403, `not allowed: ${subscription.name}`));
          }
        }
        /** It goes on trying, because a new key or a slow clock can make a good token look bad. */
        distrust(error) {
          for (const subscription of this.guarded()) {
            if (!this.allows(subscription)) subscription.interrupt(error);
          }
          this.agenda.notify({ name: "error", data: error });
          this.pause();
        }
        pause() {
          this.stop();
          const earlierFailures = this.failures++;
          if (!this.retries) {
            this.state = { name: "halted" };
            return;
          }
          const task = this.agenda.backOff(earlierFailures, () => this.state = { name: "idle" });
          this.state = { name: "pausing", task };
        }
      };
    }
  });

  // core/client-events.ts
  var MAX_UNANSWERED, ClientEvents;
  var init_client_events = __esm({
    "core/client-events.ts"() {
      "use strict";
      init_agenda();
      init_protocol();
      MAX_UNANSWERED = 1e4;
      ClientEvents = class {
        constructor(cx, connection) {
          this.cx = cx;
          this.connection = connection;
          /** Requests that overlap could overtake each other, so only the first of these is under way. */
          this.requests = [];
          this.onSocket = 0;
        }
        /** Throws if the event cannot even be sent. */
        send({ subscription, isReleased }, event, data, outcome) {
          if (isReleased || subscription.state !== "subscribed") throw new Error(`not subscribed to ${subscription.name}`);
          if (this.requests.length + this.onSocket >= MAX_UNANSWERED) {
            throw new RangeError(`${MAX_UNANSWERED} client events are already waiting for the broker`);
          }
          const fields = JSON.stringify({ channel: subscription.name, event, data });
          const { socket } = this.connection;
          if (!socket?.has(subscription) || this.requests.length > 0) {
            this.requests.push({ fields, outcome });
            if (this.requests.length === 1) this.postFirst();
            return;
          }
          this.onSocket++;
          socket.call("publish", fields, {
            onReply: ({ ok, code = 0, error = "" }) => {
              this.onSocket--;
              if (ok) outcome.resolve();
              else outcome.reject(new Refusal(code, error));
            },
            onClose: () => {
              this.onSocket--;
              outcome.reject(new Error("the connection ended before the broker's reply"));
            }
          });
        }
        postFirst() {
          const [request] = this.requests;
          if (!request) return;
          const credentials = { auth_token: this.cx.authorization.token?.text ?? "", client_id: this.cx.clientId() };
          const body = `${JSON.stringify(credentials).slice(0, -1)},${request.fields.slice(1)}`;
          const goOn = () => {
            this.requests.shift();
            this.postFirst();
          };
          this.cx.agenda.start({ kind: "publish", body }, {
            onDone: () => {
              request.outcome.resolve();
              goOn();
            },
            onFailed: (error) => {
              request.outcome.reject(error);
              goOn();
            }
          }, REQUEST_MILLIS);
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

  // core/position.ts
  function commonest(positions) {
    const counts = /* @__PURE__ */ new Map();
    let best = { cursor: "", names: [] };
    for (const position of positions) {
      if (!position) continue;
      const count = (counts.get(position.cursor) ?? 0) + 1;
      if (count > (counts.get(best.cursor) ?? 0)) best = position;
      counts.set(position.cursor, count);
    }
    return best;
  }
  var init_position = __esm({
    "core/position.ts"() {
      "use strict";
    }
  });

  // core/link.ts
  function paramsFor(cx, subscriptions) {
    const { cursor } = commonest(subscriptions.map(({ received }) => received));
    const channels = subscriptions.map((subscription) => subscription.entry(cursor));
    const token = cx.authorization.token;
    const credentials = token && { auth_token: token.text, client_id: cx.clientId() };
    return { ...withoutRepeats(channels), cursor, ...credentials };
  }
  function withoutRepeats(channels) {
    const cursorOf = (entry) => typeof entry === "string" ? "" : String(entry.cursor ?? "");
    if (channels.map(cursorOf).join("").length <= MAX_INLINE_CURSOR_CHARACTERS) return { channels };
    const cursors = [...new Set(channels.map(cursorOf))];
    const refer = (entry) => typeof entry === "string" || !entry.cursor ? entry : { ...entry, cursor: cursors.indexOf(cursorOf(entry)) };
    return { channels: channels.map(refer), cursors };
  }
  function positionOf(cursor, subscriptions) {
    return { cursor, names: subscriptions.map(({ name }) => name) };
  }
  function areSame(some, others) {
    return some.length === others.length && some.every((each, index) => each === others[index]);
  }
  function refuse(cx, subscription, token, error) {
    const isAboutToken = error.status === 401 || error.status === 403;
    if (isAboutToken && !subscription.needsToken) subscription.needsToken = true;
    else if (isAboutToken && token !== cx.authorization.token) return;
    else if (error.status === 401) cx.authorization.reject(token, error);
    else if (error.status === 429 && cx.retries) subscription.refuseForNow(error);
    else subscription.refuse(error);
  }
  var MAX_INLINE_CURSOR_CHARACTERS;
  var init_link = __esm({
    "core/link.ts"() {
      "use strict";
      init_position();
      MAX_INLINE_CURSOR_CHARACTERS = 4e3;
    }
  });

  // core/poll.ts
  var Poll;
  var init_poll = __esm({
    "core/poll.ts"() {
      "use strict";
      init_agenda();
      init_link();
      init_protocol();
      Poll = class {
        constructor(cx, subscriptions, wait, listener) {
          this.cx = cx;
          this.subscriptions = subscriptions;
          this.listener = listener;
          this.isClosed = false;
          this.transport = wait === void 0 ? void 0 : "poll";
          this.token = cx.authorization.token;
          this.task = cx.agenda.start({ kind: "poll", params: paramsFor(cx, subscriptions), wait: wait ?? 0 }, {
            onDone: (page) => cx.agenda.continueWith([...this.stepsFor(page), () => this.finish(page)]),
            onFailed: (error) => this.fail(error)
          }, 1e3 * (wait ?? 0) + REQUEST_MILLIS);
        }
        /** A check is soon over. Cutting it short would starve a page that keeps changing its channels. */
        follow(wanted) {
          return this.transport === void 0 || areSame(wanted, this.subscriptions);
        }
        close() {
          this.isClosed = true;
          this.task.cancel();
        }
        /** Listeners run between the steps, and may save the cursor at any of them. */
        stepsFor(page) {
          const end = positionOf(page.cursor, this.subscriptions);
          const reachEnd = () => this.subscriptions.forEach((subscription) => subscription.advance(end));
          if (page.closed) return [reachEnd];
          const startCursor = page.events.length === 0 ? page.cursor : page.start;
          const start = startCursor ? { ...end, cursor: startCursor } : void 0;
          const members = new Map(Object.entries(page.members ?? {}));
          const openings = this.subscriptions.flatMap((subscription) => {
            const { name } = subscription;
            const hasGap = page.gaps.includes(name);
            const open = () => {
              if (start && !hasGap) subscription.advance(start);
              if (members.has(name)) subscription.take({ event: "parkd:members", data: members.get(name) });
              subscription.confirm();
              if (page.truncated?.includes(name)) subscription.reportTruncated();
            };
            const passGap = () => {
              subscription.take({ event: "parkd:gap" });
              if (start) subscription.advance(start);
            };
            return hasGap ? [open, passGap] : [open];
          });
          const byName = new Map(this.subscriptions.map((subscription) => [subscription.name, subscription]));
          const events = page.events.map((event) => () => {
            const subscription = byName.get(event.channel ?? "");
            subscription?.take(event);
            if (event.channel_cursor) subscription?.advance(positionOf(event.channel_cursor, [subscription]));
          });
          return [...openings, ...events, reachEnd];
        }
        finish({ closed }) {
          const { authorization } = this.cx;
          if (this.subscriptions.some(({ needsToken }) => needsToken)) authorization.noteAccepted();
          if (closed) authorization.discard(this.token);
          if (this.isClosed) return;
          if (closed) this.listener.onFailed(new Refusal(401, closed.reason ?? "closed"));
          else this.listener.onPage();
        }
        fail(error) {
          if (!(error instanceof Refusal)) return this.listener.onFailed(error);
          const culprit = this.subscriptions.find(({ name }) => name === error.channel);
          if (culprit) refuse(this.cx, culprit, this.token, error);
          else if (error.status === 401 && this.token) this.cx.authorization.reject(this.token, error);
          else return this.listener.onFailed(error);
          this.listener.onRefused(error);
        }
      };
    }
  });

  // core/stream.ts
  var Stream, EventStream;
  var init_stream = __esm({
    "core/stream.ts"() {
      "use strict";
      init_link();
      Stream = class {
        constructor(cx, work, options) {
          this.cx = cx;
          this.options = options;
          /** The broker's first record has come through, so this transport works here. */
          this.isReady = false;
          /** The broker has agreed to a subscription. */
          this.hasServed = false;
          this.task = cx.agenda.start(work, {
            onRecord: (record) => this.receive(record),
            onDone: () => this.end(),
            onFailed: () => this.end()
          }, options.connectTimeout);
        }
        close() {
          this.task.cancel();
        }
        end() {
          this.close();
          this.options.onEnded(this);
        }
        /** Gives a record to its channel, if that is among those that the stream's cursors speak for. */
        distribute(record, covered, named) {
          const subscription = covered.find(({ name }) => name === record.channel);
          subscription?.take(record);
          if (subscription?.isPresence && record.event === "parkd:gap") subscription.needsMembers = true;
          if (!record.cursor) return;
          const position = positionOf(record.cursor, named);
          for (const each of covered) each.advance(position);
        }
        receive(record) {
          this.task.limit(this.options.silenceTimeout);
          this.isReady || (this.isReady = record.event === "parkd:ready");
          try {
            this.take(record);
          } catch (error) {
            this.cx.agenda.notify({ name: "error", data: error });
            return this.end();
          }
          if (record.event !== "parkd:closed") return;
          if (record.code === 401) this.cx.authorization.discard(this.token);
          this.end();
        }
      };
      EventStream = class extends Stream {
        constructor(cx, subscriptions, options) {
          super(cx, { kind: "sse", params: paramsFor(cx, subscriptions) }, options);
          this.subscriptions = subscriptions;
          this.token = cx.authorization.token;
        }
        get transport() {
          return this.isReady ? "sse" : void 0;
        }
        follow(wanted) {
          return areSame(wanted, this.subscriptions);
        }
        take(record) {
          this.hasServed = this.isReady;
          this.distribute(record, this.subscriptions, this.subscriptions);
        }
      };
    }
  });

  // core/socket.ts
  var RENEWAL_SHARE, SHORTEST_RENEWAL_MILLIS, LONGEST_RENEWAL_MILLIS, Socket;
  var init_socket = __esm({
    "core/socket.ts"() {
      "use strict";
      init_link();
      init_protocol();
      init_stream();
      RENEWAL_SHARE = 0.75;
      SHORTEST_RENEWAL_MILLIS = 500;
      LONGEST_RENEWAL_MILLIS = 864e5;
      Socket = class extends Stream {
        constructor(cx, options) {
          super(cx, { kind: "socket" }, options);
          this.requests = /* @__PURE__ */ new Map();
          /** The broker's cursors name these until it has answered the command to leave them. */
          this.leaving = /* @__PURE__ */ new Set();
          this.callers = /* @__PURE__ */ new Map();
          this.lastId = 0;
        }
        get transport() {
          const isSettled = [...this.requests.values()].every(({ isGranted }) => isGranted);
          return this.hasServed && isSettled ? "ws" : void 0;
        }
        has(subscription) {
          return this.requests.get(subscription)?.isGranted ?? false;
        }
        follow(wanted) {
          if (!this.isReady) return true;
          const kept = new Set(wanted);
          this.leave([...this.requests.values()].filter(({ subscription }) => !kept.has(subscription)));
          this.join(wanted.filter((subscription) => !this.requests.has(subscription)));
          return true;
        }
        /** `fields` is a JSON object with at least one field. */
        call(command, fields, caller) {
          const id = ++this.lastId;
          this.callers.set(id, caller);
          this.task.send(`{"command":"${command}","id":${id},${fields.slice(1)}`);
        }
        close() {
          super.close();
          this.renewal?.cancel();
          for (const caller of this.callers.values()) caller.onClose?.();
          this.callers.clear();
        }
        take(record) {
          if (record.event === "parkd:reply") {
            const reply = record;
            const caller = this.callers.get(reply.to);
            this.callers.delete(reply.to);
            caller?.onReply(reply);
          }
          const requests = [...this.requests.values()];
          const covered = requests.filter(({ isGranted }) => isGranted).map(({ subscription }) => subscription);
          const named = [...requests, ...this.leaving].map(({ subscription }) => subscription);
          this.distribute(record, covered, named);
        }
        leave(requests) {
          if (requests.length === 0) return;
          for (const request of requests) {
            this.requests.delete(request.subscription);
            this.leaving.add(request);
          }
          const channels = requests.map(({ subscription }) => subscription.name);
          this.call("unsubscribe", JSON.stringify({ channels }), {
            onReply: ({ ok }) => ok ? requests.forEach((request) => this.leaving.delete(request)) : this.abandon()
          });
        }
        /** Also shows the broker a new token, with or without channels. */
        join(subscriptions) {
          const { token } = this.cx.authorization;
          const isTokenNew = token !== void 0 && token !== this.token;
          if (subscriptions.length === 0 && !isTokenNew) return;
          const params = paramsFor(this.cx, subscriptions);
          const auth_token = isTokenNew ? token.text : void 0;
          this.token = token ?? this.token;
          const requests = subscriptions.map((subscription) => ({ subscription, isGranted: false }));
          for (const request of requests) this.requests.set(request.subscription, request);
          const caller = { onReply: (reply) => this.settle(reply, requests, token, isTokenNew) };
          if (requests.length > 0) this.call("subscribe", JSON.stringify({ ...params, auth_token }), caller);
          else this.call("token", JSON.stringify({ auth_token }), caller);
        }
        settle(reply, asked, token, isTokenNew) {
          const requests = asked.filter((request) => this.requests.get(request.subscription) === request);
          if (!reply.ok) {
            for (const { subscription } of requests) this.requests.delete(subscription);
            if (reply.code !== 401) return this.abandon();
            return this.cx.authorization.reject(token, new Refusal(401, reply.error ?? ""));
          }
          this.hasServed = true;
          if (isTokenNew) this.cx.authorization.noteAccepted();
          this.planRenewal(reply.expires_in);
          for (const request of requests) {
            const { subscription } = request;
            const refusal = reply.refused?.find(({ channel }) => channel === subscription.name);
            if (refusal) {
              this.requests.delete(subscription);
              refuse(this.cx, subscription, token, new Refusal(refusal.code, refusal.error));
              continue;
            }
            request.isGranted = true;
            subscription.confirm();
            if (reply.truncated?.includes(subscription.name)) subscription.reportTruncated();
          }
        }
        /** The channels on the socket are now in doubt, so the next connection begins afresh. */
        abandon() {
          this.requests.clear();
          this.end();
        }
        planRenewal(secondsLeft) {
          this.renewal?.cancel();
          if (secondsLeft === void 0) return;
          const wanted = Math.max(1e3 * RENEWAL_SHARE * secondsLeft, SHORTEST_RENEWAL_MILLIS);
          const millis = Math.min(wanted, LONGEST_RENEWAL_MILLIS);
          this.renewal = this.cx.agenda.after(millis, () => this.cx.authorization.renew());
        }
      };
    }
  });

  // core/connection.ts
  function isFinal(error) {
    return error instanceof Refusal && [400, 403].includes(error.status);
  }
  var Connection;
  var init_connection = __esm({
    "core/connection.ts"() {
      "use strict";
      init_pace();
      init_poll();
      init_protocol();
      init_socket();
      init_stream();
      Connection = class {
        constructor(cx, options) {
          this.cx = cx;
          this.options = options;
          this.state = { name: "idle" };
          /** How many transports have turned out not to work here. */
          this.fallbacks = 0;
          this.failures = 0;
          this.transports = options.transports ?? ["ws", "sse", "poll"];
          this.pace = new PollPace(options.wait ?? 25);
        }
        get socket() {
          return this.state.name === "linked" && this.state.link instanceof Socket ? this.state.link : void 0;
        }
        get isHalted() {
          return this.state.name === "halted";
        }
        /** Does what is needed for exactly these channels to be read. */
        plan(wanted) {
          const awaitsToken = this.cx.authorization.isExpected;
          if (wanted.length === 0 && !(awaitsToken && this.socket)) {
            if (this.state.name === "linked" || this.state.name === "checked") this.drop();
            if (!awaitsToken) this.show(void 0);
            return;
          }
          if (this.state.name === "linked" && !this.state.link.follow(wanted)) this.drop();
          if (this.state.name === "idle") this.link(this.poll(wanted, void 0));
          if (this.state.name === "checked") this.link(this.linkAfterCheck(wanted, this.state.subscriptions));
          const transport = this.state.name === "linked" ? this.state.link.transport : void 0;
          if (transport && !awaitsToken) this.show(transport);
        }
        /** Ends a pause or a halt, since the app has changed something. */
        wake() {
          if (this.state.name === "pausing" || this.state.name === "halted") this.drop();
        }
        /** Begins again at once, with the best transport. */
        restart() {
          this.drop();
          this.fallbacks = 0;
          this.failures = 0;
        }
        stop() {
          this.drop();
          this.show(void 0);
        }
        link(link) {
          this.state = { name: "linked", link };
        }
        drop() {
          if (this.state.name === "linked") this.state.link.close();
          if (this.state.name === "pausing") this.state.task.cancel();
          this.state = { name: "idle" };
        }
        linkAfterCheck(wanted, checked) {
          const transport = this.transports[this.fallbacks % this.transports.length];
          const options = {
            connectTimeout: this.options.connectTimeout ?? 5e3,
            silenceTimeout: this.options.silenceTimeout ?? 45e3,
            onEnded: (stream) => this.noteEnd(stream)
          };
          if (transport === "ws") return new Socket(this.cx, options);
          const isChecked = wanted.every((each) => checked.includes(each) && each.state === "subscribed");
          if (!isChecked) return this.poll(wanted, void 0);
          if (transport === "sse") return new EventStream(this.cx, wanted, options);
          return this.poll(wanted, this.pace.wait(this.cx.agenda.now));
        }
        poll(subscriptions, wait) {
          const { agenda } = this.cx;
          const started = agenda.now;
          return new Poll(this.cx, subscriptions, wait, {
            onPage: () => {
              if (wait !== void 0) this.failures = 0;
              this.state = { name: "checked", subscriptions };
            },
            onRefused: (error) => {
              this.state = { name: "idle" };
              if (subscriptions.every(({ state }) => state === "refused")) agenda.notify({ name: "error", data: error });
            },
            onFailed: (error) => {
              if (wait !== void 0) this.pace.noteCut(started, agenda.now);
              agenda.notify({ name: "error", data: error });
              this.pause(!isFinal(error));
            }
          });
        }
        noteEnd({ isReady, hasServed }) {
          if (hasServed) this.failures = 0;
          const hasNextTransport = !isReady && ++this.fallbacks % this.transports.length !== 0;
          if (hasNextTransport) this.state = { name: "idle" };
          else this.pause(true);
        }
        pause(isWorthRetrying) {
          this.show(void 0);
          if (!isWorthRetrying || !this.cx.retries) {
            this.state = { name: "halted" };
            return;
          }
          const task = this.cx.agenda.backOff(this.failures++, () => this.state = { name: "idle" });
          this.state = { name: "pausing", task };
        }
        show(transport) {
          const wasConnected = this.transport !== void 0;
          this.transport = transport;
          if (wasConnected === (transport !== void 0)) return;
          this.cx.agenda.notify({ name: transport ? "connected" : "disconnected", data: { transport } });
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

  // core/saved.ts
  function resolve(cursor, pairs) {
    return cursor.startsWith("=") && pairs[Number(cursor.slice(1))]?.[1] || cursor;
  }
  var SEPARATOR, SavedCursor;
  var init_saved = __esm({
    "core/saved.ts"() {
      "use strict";
      SEPARATOR = "~";
      SavedCursor = class {
        constructor(text) {
          this.text = text;
          this.used = /* @__PURE__ */ new Set();
          const [common = "", ...parts] = text.split(SEPARATOR);
          try {
            const pairs = parts.map((part) => decodeURIComponent(part).split(" "));
            this.exceptions = new Map(pairs.map(([name, cursor]) => [name, resolve(cursor, pairs)]));
            this.common = common;
          } catch {
            this.exceptions = /* @__PURE__ */ new Map();
            this.common = text;
          }
        }
        /** The whole text, until a channel has moved on from it. */
        get unused() {
          return this.used.size === 0 ? this.text : "";
        }
        of(channel) {
          if (this.used.has(channel)) return void 0;
          return (this.exceptions.get(channel) ?? this.common) || void 0;
        }
        markUsed(channel) {
          if (this.of(channel)) this.used.add(channel);
        }
        static join(common, exceptions) {
          const cursors = exceptions.map(([, cursor]) => cursor);
          const parts = exceptions.map(([name, cursor], index) => {
            const first = cursors.indexOf(cursor);
            const text = cursor && first < index ? `=${first}` : cursor;
            return encodeURIComponent(`${name} ${text}`).replace(/~/g, "%7E");
          });
          return [common, ...parts].join(SEPARATOR);
        }
      };
    }
  });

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

  // core/members.ts
  var Members;
  var init_members = __esm({
    "core/members.ts"() {
      "use strict";
      Members = class {
        constructor() {
          this.byId = /* @__PURE__ */ new Map();
        }
        list() {
          return [...this.byId].map(([id, info]) => ({ id, info }));
        }
        add({ id, info }) {
          const isNew = !this.byId.has(id);
          this.byId.set(id, info);
          return isNew ? [{ name: "parkd:member_added", member: { id, info } }] : [];
        }
        remove(id) {
          const member = { id, info: this.byId.get(id) };
          return this.byId.delete(id) ? [{ name: "parkd:member_removed", member }] : [];
        }
        /** A list after a reconnect or a gap shows as the joins and leaves that were missed. */
        replace(members) {
          const present = new Set(members.map(({ id }) => id));
          const absent = [...this.byId.keys()].filter((id) => !present.has(id));
          const leaves = absent.flatMap((id) => this.remove(id));
          return leaves.concat(members.flatMap((member) => this.add(member)));
        }
      };
    }
  });

  // core/subscription.ts
  var GUARDED, Subscription;
  var init_subscription = __esm({
    "core/subscription.ts"() {
      "use strict";
      init_delta();
      init_held();
      init_members();
      GUARDED = /^(private-|presence-|user_props_changed\.|#)/;
      Subscription = class {
        constructor(agenda, name, options, savedCursor, members = new Members()) {
          this.agenda = agenda;
          this.name = name;
          this.options = options;
          this.members = members;
          this.state = "pending";
          this.holds = /* @__PURE__ */ new Set();
          /** Whether the broker has ever agreed to it, and so has fixed its start. */
          this.hasBegun = false;
          /** Whether a hold that takes published events has been told that it has succeeded. */
          this.hasServedReader = false;
          this.hasLeftStart = false;
          this.held = new HeldEvents();
          this.deltas = new DeltaChain();
          this.refusalsInARow = 0;
          const cursor = options.cursor || savedCursor;
          this.handed = cursor ? { cursor, names: [name] } : void 0;
          this.needsToken = GUARDED.test(name);
          this.needsMembers = this.isPresence;
        }
        get isPresence() {
          return this.name.startsWith("presence-");
        }
        get isWanted() {
          return this.state === "pending" || this.state === "subscribed";
        }
        /** Everything up to here has been handed to the listeners, or reported as a gap. */
        get position() {
          return this.handed;
        }
        /** Where the broker has to go on, which is after the events that are held. */
        get received() {
          return this.held.newest?.position ?? this.handed;
        }
        /** `commonCursor` is the request's own, which may name the channel from an earlier subscription. */
        entry(commonCursor) {
          const cursor = this.received?.cursor ?? "";
          const options = {
            cursor: cursor === commonCursor ? void 0 : cursor,
            last: this.hasBegun ? void 0 : this.options.last,
            must_resume: !this.hasBegun && Boolean(this.options.cursor) || void 0,
            filter: this.options.filter,
            delta: this.options.delta || void 0,
            members: this.needsMembers || void 0
          };
          const isPlain = Object.values(options).every((value) => value === void 0);
          return isPlain ? this.name : { name: this.name, ...options };
        }
        add(hold) {
          const { cursor, last } = hold.options;
          if (cursor) {
            const isStillThere = cursor === this.options.cursor && !this.hasLeftStart;
            if (!isStillThere && cursor !== this.handed?.cursor) hold.shortfall = "gap";
          } else if (last && (this.hasLeftStart || last > (this.options.last ?? 0))) {
            hold.shortfall = "truncated";
          }
          hold.subscription = this;
          this.holds.add(hold);
          if (this.state === "subscribed") this.greet(hold);
          if (this.error) this.agenda.notify({ hold, name: "parkd:subscription_error", data: this.error });
        }
        /** The broker has agreed to it. A presence channel also needs its members for that. */
        confirm() {
          if (this.state !== "pending" || this.needsMembers) return;
          this.state = "subscribed";
          this.hasBegun = true;
          this.error = void 0;
          this.refusalsInARow = 0;
          for (const hold of this.holds) this.greet(hold);
        }
        /** It keeps its position, in case the app has it tried again. */
        refuse(error) {
          if (!this.isWanted) return;
          this.error = void 0;
          this.interrupt(error);
          this.state = "refused";
        }
        /** For a cause that may pass, such as a full room. */
        refuseForNow(error) {
          if (!this.isWanted) return;
          this.interrupt(error);
          this.state = "refused";
          this.pause = this.agenda.backOff(this.refusalsInARow++, () => this.endPause());
        }
        endPause() {
          if (this.pause && this.state === "refused") this.state = "pending";
          this.pause?.cancel();
          this.pause = void 0;
        }
        /** Tells the listeners of an error once, and goes on trying. */
        interrupt(error) {
          if (!this.isWanted || this.error) return;
          this.state = "pending";
          this.error = error;
          this.needsMembers = this.isPresence;
          this.tell("parkd:subscription_error", error);
        }
        retry() {
          this.endPause();
          if (this.state === "refused") this.state = "pending";
          this.error = void 0;
        }
        take(record) {
          if (this.state === "released") return;
          switch (record.event) {
            case "parkd:gap":
              return this.reportGap();
            case "parkd:members":
              this.announce(this.members.replace(record.data));
              this.needsMembers = false;
              return this.confirm();
            case "parkd:member_added":
              return this.announce(this.members.add(record.data));
            case "parkd:member_removed":
              return this.announce(this.members.remove(record.data.id));
            default:
              return this.hold(record);
          }
        }
        /** Everything up to `position` has been taken. It counts once that has been handed over. */
        advance(position) {
          if (this.state === "released") return;
          const newest = this.held.newest;
          if (newest) newest.position = position;
          else this.handed = position;
        }
        /** Hands the oldest event to the listeners. Returns false if there is none, or it has to wait. */
        handOver() {
          if (this.held.isEmpty || this.state !== "subscribed") return false;
          if ([...this.holds].some(({ loader }) => loader?.isLoading)) return false;
          const { name, data, details, position } = this.held.shift();
          this.handed = position ?? this.handed;
          this.hasLeftStart = true;
          for (const hold of this.readers()) this.agenda.notify({ hold, name, data, details });
          return true;
        }
        reportTruncated() {
          this.hasLeftStart = true;
          this.report("truncated", this.readers());
        }
        /** The holds that take published events. */
        readers() {
          return [...this.holds].filter(({ options }) => !options.membersOnly);
        }
        hold(record) {
          const { event: name, id = "", tags = {}, user_id: sender } = record;
          const data = this.deltas.dataOf(record);
          if (this.held.isFull) this.reportGap();
          this.held.push({ name, data, details: { id, tags, sender } });
        }
        /** What is held is older than what the next load will read, so the gap covers it too. */
        reportGap() {
          this.handed = this.received;
          this.held.clear();
          this.hasLeftStart = true;
          this.report("gap", this.readers());
        }
        report(loss, holds) {
          for (const hold of holds) {
            if (loss === "gap") hold.loader?.invalidate();
            this.agenda.notify({ hold, name: `parkd:${loss}` });
          }
          if (holds.length > 0) this.agenda.notify({ name: loss, data: { channel: this.name } });
        }
        greet(hold) {
          this.hasServedReader || (this.hasServedReader = !hold.options.membersOnly);
          const members = this.members.list();
          const data = { count: members.length, members };
          this.agenda.notify({ hold, name: "parkd:subscription_succeeded", data });
          if (hold.shortfall) this.report(hold.shortfall, [hold]);
          hold.shortfall = void 0;
        }
        /** Members are no part of what `load` reads, so their changes are never held. */
        announce(changes) {
          for (const { name, member } of changes) {
            if (this.state === "subscribed" || name === "parkd:member_removed") this.tell(name, member);
          }
        }
        tell(name, data) {
          for (const hold of this.holds) this.agenda.notify({ hold, name, data });
        }
      };
    }
  });

  // core/subscriptions.ts
  function checkName(name) {
    const bytes = encodeURIComponent(name).replace(/%../g, "x").length;
    if (bytes === 0 || bytes > MAX_NAME_BYTES || /[\s\0-\x1f]/.test(name)) {
      throw new RangeError(`invalid channel name: ${name}`);
    }
  }
  function textOfFilter(filter) {
    const sorted = (_, value) => {
      if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
      return Object.fromEntries(Object.entries(value).sort(([a], [b]) => a < b ? -1 : 1));
    };
    return JSON.stringify(filter ?? null, sorted);
  }
  var MAX_CHANNELS, MAX_NAME_BYTES, Subscriptions;
  var init_subscriptions = __esm({
    "core/subscriptions.ts"() {
      "use strict";
      init_loader();
      init_position();
      init_saved();
      init_subscription();
      MAX_CHANNELS = 100;
      MAX_NAME_BYTES = 200;
      Subscriptions = class {
        constructor(agenda, savedCursor) {
          this.agenda = agenda;
          this.byName = /* @__PURE__ */ new Map();
          /** The channels that have lost a hold since the last step. */
          this.unheld = /* @__PURE__ */ new Set();
          this.saved = new SavedCursor(savedCursor);
        }
        all() {
          return [...this.byName.values()];
        }
        find(name) {
          return this.byName.get(name);
        }
        /** The positions of all channels, in the form that a page saves. */
        get cursor() {
          const held = this.all().filter(({ holds }) => holds.size > 0);
          if (held.length === 0) return this.saved.unused;
          const positions = new Map(held.map((subscription) => [subscription.name, this.positionToSave(subscription)]));
          const common = commonest([...positions.values()]);
          const names = /* @__PURE__ */ new Set([...positions.keys(), ...common.names]);
          const pairs = [...names].map((name) => [name, positions.get(name)?.cursor ?? ""]);
          return SavedCursor.join(common.cursor, pairs.filter(([, cursor]) => cursor !== common.cursor));
        }
        hold(name, options) {
          const subscription = this.subscriptionFor(name, options);
          const hold = { options, subscription, isReleased: false };
          if (options.load) {
            hold.loader = new Loader(this.agenda, options.load, !options.cursor, {
              onLoaded: (data) => this.agenda.notify({ hold, name: "parkd:loaded", data }),
              onFailed: (data) => {
                this.agenda.notify({ hold, name: "parkd:load_error", data });
                this.agenda.notify({ name: "error", data });
              },
              onLate: () => this.find(name)?.holds.forEach(({ loader }) => loader?.invalidateIfUsed())
            });
          }
          subscription.add(hold);
          return hold;
        }
        /** The channel lasts until the core's next step, so that a hold that follows at once misses nothing. */
        release(hold) {
          hold.isReleased = true;
          hold.loader?.close();
          hold.subscription.holds.delete(hold);
          this.unheld.add(hold.subscription.name);
        }
        endIfUnheld(name) {
          const subscription = this.byName.get(name);
          if (!subscription || subscription.holds.size > 0) return;
          this.end(subscription);
          this.byName.delete(name);
        }
        endUnheld() {
          for (const name of this.unheld) this.endIfUnheld(name);
          this.unheld.clear();
        }
        /** A saved position waits for the first hold that takes events. */
        positionToSave({ name, position, hasBegun, hasServedReader }) {
          const cursor = hasBegun && !hasServedReader ? this.saved.of(name) : void 0;
          return cursor ? { cursor, names: [name] } : position;
        }
        subscriptionFor(name, options) {
          if (this.byName.get(name)?.state !== "subscribed") this.endIfUnheld(name);
          const known = this.byName.get(name);
          if (!known) {
            checkName(name);
            if (this.byName.size === MAX_CHANNELS) this.endUnheld();
            if (this.byName.size === MAX_CHANNELS) {
              throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
            }
            return this.begin(name, options);
          }
          if (options.membersOnly) return known;
          const hasSameFilter = textOfFilter(options.filter) === textOfFilter(known.options.filter);
          if (known.readers().length > 0) {
            if (!hasSameFilter) throw new Error(`${name} is already subscribed with another filter`);
            return known;
          }
          const hasSavedStart = !known.hasServedReader && this.saved.of(name) !== void 0;
          const hasOwnStart = options.last || hasSavedStart || options.cursor && options.cursor !== known.position?.cursor;
          if (hasSameFilter && !hasOwnStart && (known.options.delta || !options.delta)) return known;
          this.end(known);
          const successor = this.begin(name, options, known);
          for (const hold of known.holds) successor.add(hold);
          return successor;
        }
        begin(name, options, predecessor) {
          const cursor = this.saved.of(name);
          const subscription = new Subscription(this.agenda, name, options, cursor, predecessor?.members);
          this.byName.set(name, subscription);
          return subscription;
        }
        /** A component that is mounted twice in a row still finds its saved cursor the second time. */
        end(subscription) {
          subscription.endPause();
          subscription.state = "released";
          if (subscription.hasServedReader) this.saved.markUsed(subscription.name);
        }
      };
    }
  });

  // core/core.ts
  function isForNobody(output) {
    if (output.kind !== "notify") return false;
    return output.notice.hold?.isReleased === true && output.notice.name !== UNSUBSCRIBED;
  }
  var UNSUBSCRIBED, Core;
  var init_core = __esm({
    "core/core.ts"() {
      "use strict";
      init_agenda();
      init_authorization();
      init_client_events();
      init_connection();
      init_subscriptions();
      UNSUBSCRIBED = "parkd:unsubscribed";
      Core = class {
        constructor(options, clientId) {
          this.agenda = new Agenda();
          this.isStopped = false;
          this.isHidden = false;
          this.subscriptions = new Subscriptions(this.agenda, options.cursor ?? "");
          const retries = options.autoReconnect ?? true;
          this.authorization = new Authorization(this.agenda, this.subscriptions, retries);
          const cx = { agenda: this.agenda, authorization: this.authorization, retries, clientId };
          this.connection = new Connection(cx, options);
          this.clientEvents = new ClientEvents(cx, this.connection);
        }
        get cursor() {
          return this.subscriptions.cursor;
        }
        get transport() {
          return this.connection.transport;
        }
        /** Whether a change of the network or of the tab concerns it. */
        get isInUse() {
          return !this.isStopped && this.subscriptions.all().some(({ holds }) => holds.size > 0);
        }
        hold(name, options) {
          const hold = this.subscriptions.hold(name, options);
          if (hold.subscription.state === "pending") this.wake();
          return hold;
        }
        release(hold) {
          this.subscriptions.release(hold);
          if (this.connection.isHalted) this.wake();
        }
        /** Ends every hold on the channel. Their users did not all ask for that, so they are told. */
        unsubscribe(name) {
          for (const hold of [...this.subscriptions.find(name)?.holds ?? []]) {
            this.release(hold);
            this.agenda.notify({ hold, name: UNSUBSCRIBED });
          }
          this.subscriptions.endIfUnheld(name);
        }
        publish(hold, event, data, outcome) {
          this.clientEvents.send(hold, event, data, outcome);
        }
        disconnect() {
          this.isStopped = true;
          this.suspend();
        }
        reconnect() {
          this.isStopped = false;
          for (const subscription of this.subscriptions.all()) subscription.retry();
          this.authorization.reset();
          this.connection.restart();
        }
        setHidden(isHidden) {
          if (isHidden && !this.isHidden) this.suspend();
          this.isHidden = isHidden;
        }
        /** A connection from before may be dead, and would show that only by its silence. */
        noteNewNetwork() {
          if (this.connection.isHalted) return;
          this.authorization.stop();
          this.connection.restart();
        }
        receive(id, result) {
          this.agenda.receive(id, result);
        }
        /** Returns nothing when all input has been dealt with. */
        next(now) {
          this.agenda.now = now;
          this.subscriptions.endUnheld();
          for (; ; ) {
            const output = this.agenda.takeOutput();
            if (output && !isForNobody(output)) return output;
            if (output || this.handOver() || this.agenda.step()) continue;
            this.plan();
            return this.agenda.takeOutput();
          }
        }
        get isActive() {
          return !this.isStopped && !this.isHidden;
        }
        handOver() {
          return this.isActive && this.subscriptions.all().some((subscription) => subscription.handOver());
        }
        plan() {
          if (!this.isActive) return;
          const all = this.subscriptions.all();
          if (all.length === 0) this.suspend();
          this.authorization.plan();
          this.connection.plan(all.filter((each) => each.isWanted && this.authorization.allows(each)));
          for (const { holds } of all.filter(({ state }) => state === "subscribed")) {
            for (const { loader } of holds) loader?.startIfDue();
          }
        }
        wake() {
          this.authorization.wake();
          this.connection.wake();
        }
        suspend() {
          this.authorization.stop();
          this.connection.stop();
          for (const subscription of this.subscriptions.all()) {
            subscription.endPause();
            for (const { loader } of subscription.holds) loader?.suspend();
          }
        }
      };
    }
  });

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
          const outcome = new Promise((resolve2) => {
            resolve2(work.kind === "load" ? work.load({ signal }) : this.host.request?.(work, job));
          });
          outcome.then(
            (value) => report({ kind: "done", value }),
            (error) => report({ kind: "failed", error })
          );
        }
      };
    }
  });

  // client/emitter.ts
  var Emitter;
  var init_emitter = __esm({
    "client/emitter.ts"() {
      "use strict";
      init_driver();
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
          const parameters = details ? [data, details] : [data];
          for (const listener of [...this.listeners.get(name) ?? []]) isolate(() => listener(...parameters));
        }
      };
    }
  });

  // client/channel.ts
  var Channel, HeldChannel;
  var init_channel = __esm({
    "client/channel.ts"() {
      "use strict";
      init_driver();
      init_emitter();
      Channel = class extends Emitter {
        /** @internal */
        constructor(hold, owner) {
          super();
          this.listenersForAll = /* @__PURE__ */ new Set();
          this.hold = hold;
          this.owner = owner;
          this.name = hold.subscription.name;
          this.members = hold.subscription.members.byId;
        }
        /** Sends an event to the channel's other subscribers. Its name begins with `client-`. */
        publish(event, data) {
          return this.owner.publish(this.hold, event, data ?? null);
        }
        /** Listens to every published event. Returns a function that ends that. */
        onAll(listener) {
          this.listenersForAll.add(listener);
          return () => void this.listenersForAll.delete(listener);
        }
        /** @internal */
        emit(name, data, details) {
          super.emit(name, data, details);
          if (!details) return;
          for (const listener of [...this.listenersForAll]) isolate(() => listener(name, data, details));
        }
      };
      HeldChannel = class extends Channel {
        /** The channel's position, from which a later hold can go on with the `cursor` option. */
        get cursor() {
          const { subscription, loader, shortfall, isReleased } = this.hold;
          const isInStep = subscription.hasBegun && !isReleased && !loader?.isLoading && !shortfall;
          return isInStep ? subscription.position?.cursor : void 0;
        }
        /** Its listeners hear nothing more. The channel is left when its last hold has been released. */
        release() {
          this.owner.release(this.hold);
        }
      };
    }
  });

  // client/surroundings.ts
  var Surroundings;
  var init_surroundings = __esm({
    "client/surroundings.ts"() {
      "use strict";
      Surroundings = class {
        constructor(listener) {
          this.listener = listener;
          this.isWatching = false;
          this.noteVisibility = () => {
            this.listener.onVisibility?.(globalThis.document?.hidden ?? false);
          };
        }
        /** A client that nobody uses must leave no listener behind, or it could never be collected. */
        watch(isWanted) {
          if (isWanted === this.isWatching) return;
          this.isWatching = isWanted;
          const method = isWanted ? "addEventListener" : "removeEventListener";
          const { onNewNetwork, onVisibility } = this.listener;
          if (onNewNetwork) globalThis[method]?.("online", onNewNetwork);
          if (!onVisibility) return;
          globalThis.document?.[method]("visibilitychange", this.noteVisibility);
          if (isWanted) this.noteVisibility();
        }
      };
    }
  });

  // client/transports.ts
  function requestFor(url, query, params) {
    const names = params.channels.filter((entry) => typeof entry === "string");
    const channels = names.map((name) => `channel=${encodeURIComponent(name)}`);
    const whole = [...channels, `cursor=${encodeURIComponent(params.cursor)}`, ...query].join("&");
    const isPlain = !params.auth_token && names.length === params.channels.length;
    if (isPlain && whole.length <= MAX_QUERY_LENGTH) return [`${url}?${whole}`, {}];
    return [`${url}?${query.join("&")}`, { method: "POST", body: JSON.stringify(params) }];
  }
  function parseRecord(text) {
    const record = JSON.parse(text);
    if (!record.base) return record;
    const field = ',"data":';
    const baseText = text.slice(text.indexOf(field) + field.length, text.lastIndexOf(',"base":true'));
    return { ...record, baseText };
  }
  async function fetchJson(url, init) {
    const response = await fetch(url, init);
    if (response.ok) return response.json();
    const body = await response.json().catch(() => void 0);
    throw new Refusal(response.status, body?.error ?? `status ${response.status}`, body?.channel);
  }
  async function poll(url, params, wait, { signal }) {
    const [target, init] = requestFor(`${url}/poll`, [`wait=${wait}`, "event_cursors=1"], params);
    const page = await fetchJson(target, { ...init, signal });
    if (!page?.cursor || !Array.isArray(page.events) || !Array.isArray(page.gaps)) {
      throw new Error(`the answer from ${url}/poll is not a parkd broker's`);
    }
    return page;
  }
  async function overSse(url, params, { signal, onRecord }) {
    const [target, init] = requestFor(`${url}/sse`, [], params);
    const reader = (await fetch(target, { ...init, signal })).body?.getReader();
    const decoder = new TextDecoder();
    let unfinished = "";
    try {
      for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
        const lines = (unfinished + decoder.decode(chunk.value, { stream: true })).split("\n");
        unfinished = lines.pop() ?? "";
        for (const line of lines) {
          if (line.startsWith("data: ")) onRecord(parseRecord(line.slice("data: ".length)));
        }
      }
    } finally {
      reader?.cancel().catch(() => void 0);
    }
  }
  function overWebSocket(Socket2, url, job) {
    return new Promise((resolve2) => {
      const socket = new Socket2(`${url.replace(/^http/, "ws")}/ws`);
      const end = () => {
        socket.onmessage = null;
        socket.close();
        resolve2();
      };
      const guarded = (action) => {
        try {
          action();
        } catch {
          end();
        }
      };
      socket.onmessage = ({ data }) => guarded(() => job.onRecord(parseRecord(data)));
      socket.onclose = () => resolve2();
      socket.onerror = () => resolve2();
      job.send = (text) => guarded(() => socket.send(text));
      job.signal.addEventListener("abort", end);
    });
  }
  var MAX_QUERY_LENGTH;
  var init_transports = __esm({
    "client/transports.ts"() {
      "use strict";
      init_protocol();
      MAX_QUERY_LENGTH = 2e3;
    }
  });

  // client/token.ts
  async function fetchToken(options, channels, signal) {
    const source = options.getToken ? "getToken" : options.authEndpoint ?? DEFAULT_ENDPOINT;
    const token = await ask(options, channels, signal).catch((cause) => {
      throw Object.assign(new Error(`no token from ${source}: ${cause?.message ?? cause}`), { cause });
    });
    if (typeof token !== "string") throw new TypeError(`the token from ${source} is not a string`);
    return token;
  }
  async function ask(options, channels, signal) {
    if (options.getToken) return options.getToken(channels);
    const headers = { "Content-Type": "application/json", ...options.authHeaders };
    try {
      const request = { method: "POST", headers, body: JSON.stringify({ channels }), signal };
      return (await fetchJson(options.authEndpoint ?? DEFAULT_ENDPOINT, request)).token;
    } catch (error) {
      if (error instanceof Refusal && [401, 403].includes(error.status)) return "";
      throw error;
    }
  }
  var DEFAULT_ENDPOINT;
  var init_token2 = __esm({
    "client/token.ts"() {
      "use strict";
      init_protocol();
      init_transports();
      DEFAULT_ENDPOINT = "/parkd/auth";
    }
  });

  // client/client.ts
  function randomId() {
    const words = globalThis.crypto?.getRandomValues?.(new Uint32Array(4)) ?? [Math.random(), Math.random()];
    return words.join("-");
  }
  function checkSameUse(name, first, second) {
    if (second.filter && textOfFilter(second.filter) !== textOfFilter(first.filter)) {
      throw new Error(`${name} is already subscribed with another filter`);
    }
    if (second.load && second.load !== first.load || second.cursor && second.cursor !== first.cursor) {
      throw new Error(`${name} is already subscribed with another load or cursor; use hold() to share it`);
    }
  }
  var Parkd;
  var init_client = __esm({
    "client/client.ts"() {
      "use strict";
      init_core();
      init_protocol();
      init_subscriptions();
      init_channel();
      init_driver();
      init_emitter();
      init_surroundings();
      init_token2();
      init_transports();
      Parkd = class extends Emitter {
        constructor(options) {
          super();
          this.options = options;
          this.channelsByHold = /* @__PURE__ */ new WeakMap();
          /** What `subscribe` has returned. All of its callers share one hold. */
          this.subscribed = /* @__PURE__ */ new Map();
          this.owner = {
            publish: (hold, event, data) => {
              return new Promise((resolve2, reject) => {
                this.core.publish(hold, event, data, { resolve: resolve2, reject });
                this.driver.runSoon();
              });
            },
            release: (hold) => {
              this.core.release(hold);
              this.noteChange();
            }
          };
          this.core = new Core(options, () => this.id ?? (this.id = randomId()));
          this.driver = new Driver(this.core, {
            notify: ({ hold, name, data, details }) => (hold ? this.channelsByHold.get(hold) : this)?.emit(name, data, details),
            request: (work, job) => this.request(work, job)
          });
          const onNewNetwork = () => {
            this.core.noteNewNetwork();
            this.driver.runSoon();
          };
          const onVisibility = (isHidden) => {
            this.core.setHidden(isHidden);
            this.driver.runSoon();
          };
          this.surroundings = new Surroundings({
            onNewNetwork: options.autoReconnect ?? true ? onNewNetwork : void 0,
            onVisibility: options.pauseWhenHidden ? onVisibility : void 0
          });
        }
        /** The transport in use, while connected. */
        get transport() {
          return this.core.transport;
        }
        /** The position in all subscribed channels. Save it in a listener, together with what that has changed. */
        get cursor() {
          return this.core.cursor;
        }
        subscribe(name, options) {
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
        hold(name, options) {
          return this.register(new HeldChannel(this.core.hold(name, { ...options }), this.owner));
        }
        /** Leaves the channel, whoever holds it. */
        unsubscribe(name) {
          this.subscribed.delete(name);
          this.core.unsubscribe(name);
          this.noteChange();
        }
        disconnect() {
          this.core.disconnect();
          this.noteChange();
          this.driver.run();
        }
        /** Resumes where it left off, with the best transport and a new token. */
        reconnect() {
          this.core.reconnect();
          this.noteChange();
        }
        register(channel) {
          this.channelsByHold.set(channel.hold, channel);
          this.noteChange();
          return channel;
        }
        noteChange() {
          this.surroundings.watch(this.core.isInUse);
          this.driver.runSoon();
        }
        request(work, job) {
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
        appUrl() {
          const url = this.options.url ?? globalThis.location?.origin;
          if (url === void 0) throw new Refusal(400, "outside a page, the client needs the `url` option");
          return `${url.replace(/^ws/, "http").replace(/\/$/, "")}/app/${encodeURIComponent(this.options.appKey)}`;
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
