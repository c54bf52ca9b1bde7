// React hooks. Each component has a hold of its own, so any number of them can share a channel.

import { useEffect, useRef, useState } from "react";

import type { AnyEvents, ChannelEvents, ClientError, HeldChannel } from "../client/channel";
import type { Listener, Untyped } from "../client/emitter";
import type { HoldOptions, SubscribeOptions } from "../core/hold";
import type { Member } from "../core/members";

/** The part of the client that the hooks use. */
export interface Client {
  hold(name: string, options?: HoldOptions): Untyped;
}

export type Handlers<Events, Info> = {
  [Name in keyof ChannelEvents<Events, Info>]?: Listener<ChannelEvents<Events, Info>[Name]>;
};

export interface ChannelOptions<Events = AnyEvents, Info = Untyped> extends SubscribeOptions {
  /** Listeners by event. Like `load`, they may be new functions in each render. */
  on?: Handlers<Events, Info>;
}

export interface ChannelState<Events = AnyEvents, Info = Untyped> {
  /** It is there once the component has mounted. */
  channel?: Pick<HeldChannel<Events, Info>, "name" | "publish">;
  /** A channel is `idle` without a name, and after `client.unsubscribe`. */
  status: "idle" | "subscribing" | "loading" | "live" | "refused";
  /** Why it was refused, or why the last load has failed. */
  error?: ClientError;
}

/** A state that belongs to one client and one key, so that a render never sees an earlier one's. */
interface Keyed<Value> {
  client: Client;
  key: string;
  value: Value;
}

const MEMBER_EVENTS = ["parkd:subscription_succeeded", "parkd:member_added", "parkd:member_removed"] as const;
const OWN_EVENTS = [
  ...MEMBER_EVENTS,
  "parkd:subscription_error",
  "parkd:gap",
  "parkd:truncated",
  "parkd:loaded",
  "parkd:load_error",
  "parkd:unsubscribed",
] as const;
const NO_MEMBERS: Member[] = [];

function valueFor<Value>(keyed: Keyed<Value> | undefined, client: Client, key: string): Value | undefined {
  return keyed?.client === client && keyed.key === key ? keyed.value : undefined;
}

/** Tells `report` of each change of a new hold's state. */
function watchState(channel: HeldChannel, options: SubscribeOptions, report: (state: ChannelState) => void): void {
  let isLoading = options.load !== undefined && !options.cursor;
  const reportProgress = (): void => report({ channel, status: isLoading ? "loading" : "live" });
  channel.on("parkd:subscription_succeeded", reportProgress);
  channel.on("parkd:gap", () => {
    isLoading = options.load !== undefined;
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

/** Holds a channel while the component is mounted. Without a name it holds none. */
export function useChannel<Events = AnyEvents, Info = Untyped>(
  client: Client,
  name: string | null | undefined,
  options: ChannelOptions<Events, Info> = {},
): ChannelState<Events, Info> {
  const { filter, last, delta, cursor, load } = options;
  const key = JSON.stringify([name, filter, last, delta, cursor, load !== undefined]);
  const [state, setState] = useState<Keyed<ChannelState>>();
  const latest = useRef(options as ChannelOptions);
  /** React may stop an effect and start it again while the component keeps its data. */
  const stoppedAt = useRef<Keyed<string | undefined>>(undefined);
  /** The page's data was at the cursor only until a hold on that channel began. */
  const spent = useRef<Keyed<Set<string>>>(undefined);

  useEffect(() => {
    latest.current = options as ChannelOptions;
  });

  useEffect(() => {
    const resumed = valueFor(stoppedAt.current, client, key);
    if (resumed === undefined) stoppedAt.current = undefined;
    if (!name) return;
    const { filter, last, delta, cursor, load } = latest.current;
    const begunNames = valueFor(spent.current, client, cursor ?? "") ?? new Set<string>();
    spent.current = { client, key: cursor ?? "", value: begunNames };
    const holdOptions: SubscribeOptions = {
      filter,
      last,
      delta,
      cursor: resumed ?? (begunNames.has(name) ? undefined : cursor),
      load: load && ((context) => (latest.current.load ?? load)(context)),
    };
    const channel: HeldChannel = client.hold(name, holdOptions);
    const dispatch = (event: string, ...parameters: Parameters<Listener>): void => {
      const { on = {} } = latest.current;
      // A publisher chooses the name, which may be one that every object has.
      if (Object.prototype.hasOwnProperty.call(on, event)) (on as Record<string, Listener>)[event]?.(...parameters);
    };
    let hasBegun = false;
    channel.on("parkd:subscription_succeeded", () => {
      hasBegun = true;
      if (cursor) begunNames.add(name);
    });
    watchState(channel, holdOptions, (value) => setState({ client, key, value }));
    for (const event of OWN_EVENTS) channel.on(event, (...parameters) => dispatch(event, ...parameters));
    channel.onAll(dispatch);
    return () => {
      // An empty cursor has the next hold load, as this one had yet to.
      if (hasBegun) stoppedAt.current = { client, key, value: channel.cursor ?? "" };
      channel.release();
    };
  }, [client, name, key]);

  const initial: ChannelState = { status: name ? "subscribing" : "idle" };
  return ((name && valueFor(state, client, key)) || initial) as ChannelState<Events, Info>;
}

/** The members of a presence channel, which it holds while the component is mounted. */
export function useMembers<Info = Untyped>(client: Client, name: string | null | undefined): Member<Info>[] {
  const [members, setMembers] = useState<Keyed<Member[]>>();

  useEffect(() => {
    if (!name) return;
    const channel: HeldChannel = client.hold(name, { membersOnly: true });
    let isDue = false;
    let isMounted = true;
    // A new list can bring thousands of changes at once, and they need only one copy.
    const copySoon = async (): Promise<void> => {
      if (isDue) return;
      isDue = true;
      await undefined;
      isDue = false;
      const value = [...channel.members].map(([id, info]) => ({ id, info }));
      if (isMounted) setMembers({ client, key: name, value });
    };
    for (const event of MEMBER_EVENTS) channel.on(event, copySoon);
    channel.on("parkd:subscription_error", () => setMembers(undefined));
    channel.on("parkd:unsubscribed", () => setMembers(undefined));
    return () => {
      isMounted = false;
      channel.release();
      setMembers(undefined);
    };
  }, [client, name]);

  return valueFor(members, client, name ?? "") ?? NO_MEMBERS;
}
