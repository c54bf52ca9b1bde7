"use client";
"use strict";
var __defProp = Object.defineProperty;
var __getOwnPropDesc = Object.getOwnPropertyDescriptor;
var __getOwnPropNames = Object.getOwnPropertyNames;
var __hasOwnProp = Object.prototype.hasOwnProperty;
var __export = (target, all) => {
  for (var name in all)
    __defProp(target, name, { get: all[name], enumerable: true });
};
var __copyProps = (to, from, except, desc) => {
  if (from && typeof from === "object" || typeof from === "function") {
    for (let key of __getOwnPropNames(from))
      if (!__hasOwnProp.call(to, key) && key !== except)
        __defProp(to, key, { get: () => from[key], enumerable: !(desc = __getOwnPropDesc(from, key)) || desc.enumerable });
  }
  return to;
};
var __toCommonJS = (mod) => __copyProps(__defProp({}, "__esModule", { value: true }), mod);

// react/hooks.ts
var hooks_exports = {};
__export(hooks_exports, {
  useChannel: () => useChannel,
  useMembers: () => useMembers
});
module.exports = __toCommonJS(hooks_exports);
var import_react = require("react");
var MEMBER_EVENTS = ["parkd:subscription_succeeded", "parkd:member_added", "parkd:member_removed"];
var OWN_EVENTS = [
  ...MEMBER_EVENTS,
  "parkd:subscription_error",
  "parkd:gap",
  "parkd:truncated",
  "parkd:loaded",
  "parkd:load_error",
  "parkd:unsubscribed"
];
var NO_MEMBERS = [];
function valueFor(keyed, client, key) {
  return keyed?.client === client && keyed.key === key ? keyed.value : void 0;
}
function watchState(channel, options, report) {
  let isLoading = options.load !== void 0 && !options.cursor;
  const reportProgress = () => report({ channel, status: isLoading ? "loading" : "live" });
  channel.on("parkd:subscription_succeeded", reportProgress);
  channel.on("parkd:gap", () => {
    isLoading = options.load !== void 0;
    reportProgress();
  });
  channel.on("parkd:loaded", () => {
    isLoading = false;
    reportProgress();
  });
  channel.on("parkd:load_error", (error) => report({ channel, status: "loading", error }));
  channel.on("parkd:subscription_error", (error) => report({ channel, status: "refused", error }));
  channel.on("parkd:unsubscribed", () => report({ status: "idle" }));
  report({ channel, status: "subscribing" });
}
function useChannel(client, name, options = {}) {
  const { filter, last, delta, cursor, load } = options;
  const key = JSON.stringify([name, filter, last, delta, cursor, load !== void 0]);
  const [state, setState] = (0, import_react.useState)();
  const latest = (0, import_react.useRef)(options);
  const stoppedAt = (0, import_react.useRef)(void 0);
  const spent = (0, import_react.useRef)(void 0);
  (0, import_react.useEffect)(() => {
    latest.current = options;
  });
  (0, import_react.useEffect)(() => {
    const resumed = valueFor(stoppedAt.current, client, key);
    if (resumed === void 0) stoppedAt.current = void 0;
    if (!name) return;
    const { filter: filter2, last: last2, delta: delta2, cursor: cursor2, load: load2 } = latest.current;
    const begunNames = valueFor(spent.current, client, cursor2 ?? "") ?? /* @__PURE__ */ new Set();
    spent.current = { client, key: cursor2 ?? "", value: begunNames };
    const holdOptions = {
      filter: filter2,
      last: last2,
      delta: delta2,
      cursor: resumed ?? (begunNames.has(name) ? void 0 : cursor2),
      load: load2 && ((context) => (latest.current.load ?? load2)(context))
    };
    const channel = client.hold(name, holdOptions);
    const dispatch = (event, ...parameters) => {
      const { on = {} } = latest.current;
      if (Object.prototype.hasOwnProperty.call(on, event)) on[event]?.(...parameters);
    };
    let hasBegun = false;
    channel.on("parkd:subscription_succeeded", () => {
      hasBegun = true;
      if (cursor2) begunNames.add(name);
    });
    watchState(channel, holdOptions, (value) => setState({ client, key, value }));
    for (const event of OWN_EVENTS) channel.on(event, (...parameters) => dispatch(event, ...parameters));
    channel.onAll(dispatch);
    return () => {
      if (hasBegun) stoppedAt.current = { client, key, value: channel.cursor ?? "" };
      channel.release();
    };
  }, [client, name, key]);
  const initial = { status: name ? "subscribing" : "idle" };
  return name && valueFor(state, client, key) || initial;
}
function useMembers(client, name) {
  const [members, setMembers] = (0, import_react.useState)();
  (0, import_react.useEffect)(() => {
    if (!name) return;
    const channel = client.hold(name, { membersOnly: true });
    let isDue = false;
    let isMounted = true;
    const copySoon = async () => {
      if (isDue) return;
      isDue = true;
      await void 0;
      isDue = false;
      const value = [...channel.members].map(([id, info]) => ({ id, info }));
      if (isMounted) setMembers({ client, key: name, value });
    };
    for (const event of MEMBER_EVENTS) channel.on(event, copySoon);
    channel.on("parkd:subscription_error", () => setMembers(void 0));
    channel.on("parkd:unsubscribed", () => setMembers(void 0));
    return () => {
      isMounted = false;
      channel.release();
      setMembers(void 0);
    };
  }, [client, name]);
  return valueFor(members, client, name ?? "") ?? NO_MEMBERS;
}
