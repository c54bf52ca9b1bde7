"use client";

// react/hooks.ts
import { useEffect, useRef, useState } from "react";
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
  const [state, setState] = useState();
  const latest = useRef(options);
  const stoppedAt = useRef(void 0);
  const spent = useRef(void 0);
  useEffect(() => {
    latest.current = options;
  });
  useEffect(() => {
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
  const [members, setMembers] = useState();
  useEffect(() => {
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
export {
  useChannel,
  useMembers
};
