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

  // pusher/resumable.ts
  function resumable(pusher) {
    if (equipped.has(pusher)) return pusher;
    equipped.add(pusher);
    const subscriptions = /* @__PURE__ */ new Map();
    let sockets = [];
    const targetOf = (name) => name.startsWith("#server-to-user-") ? pusher.user : pusher.channel(name);
    function forgetLeft() {
      for (const [name, { target }] of subscriptions) if (target !== targetOf(name)) subscriptions.delete(name);
    }
    function find(name) {
      const target = targetOf(name);
      if (target && subscriptions.get(name)?.target !== target) {
        forgetLeft();
        subscriptions.set(name, { target, coming: [], isInterrupted: false });
      }
      return target && subscriptions.get(name);
    }
    function greet() {
      forgetLeft();
      const cursors = [...subscriptions].filter(([, { cursor }]) => cursor).map(([name, { cursor }]) => [name, cursor]);
      for (const subscription of subscriptions.values()) Object.assign(subscription, { coming: [], isInterrupted: true });
      const nextCursors = () => Object.fromEntries(cursors.splice(0, CURSORS_AT_ONCE));
      pusher.send_event("parkd:resume", { sockets, cursors: nextCursors() });
      while (cursors.length > 0) pusher.send_event("parkd:resume", { cursors: nextCursors() });
      sockets = [...sockets, pusher.connection.socket_id].slice(-MAX_SOCKETS);
    }
    function take({ event, channel, data }) {
      const subscription = channel === void 0 ? void 0 : find(channel);
      if (!subscription) return;
      if (event === "pusher_internal:parkd_position") {
        const hasGap = data.gap || subscription.isInterrupted && !data.resumed;
        subscription.isInterrupted = false;
        subscription.cursor = data.now ?? subscription.cursor;
        subscription.coming = data.next?.reverse() ?? [];
        if (hasGap) subscription.target.emit("parkd:gap");
      } else if (event === "pusher_internal:subscription_succeeded" && subscription.isInterrupted) {
        Object.assign(subscription, { cursor: void 0, isInterrupted: false });
        subscription.target.emit("parkd:gap");
      } else {
        subscription.cursor = subscription.coming.pop() ?? subscription.cursor;
      }
    }
    pusher.connection.bind_global((event, message) => event === "message" && take(message));
    pusher.connection.bind("state_change", ({ current }) => current === "connected" && greet());
    if (pusher.connection.state === "connected") greet();
    for (const { name, subscribed } of pusher.allChannels()) if (subscribed) find(name);
    return pusher;
  }
  var MAX_SOCKETS, CURSORS_AT_ONCE, equipped;
  var init_resumable = __esm({
    "pusher/resumable.ts"() {
      "use strict";
      MAX_SOCKETS = 16;
      CURSORS_AT_ONCE = 40;
      equipped = /* @__PURE__ */ new WeakSet();
    }
  });

  // pusher/global.ts
  var require_global = __commonJS({
    "pusher/global.ts"() {
      init_resumable();
      Object.assign(globalThis, { resumable });
    }
  });
  require_global();
})();
if (typeof module === "object") module.exports = { resumable: globalThis.resumable };
