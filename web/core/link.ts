// What the three ways of reading from the broker have in common.

import type { Agenda } from "./agenda";
import type { Authorization } from "./authorization";
import type { Notice } from "./hold";
import { type Position, commonest } from "./position";
import type { ChannelEntry, Refusal, SubscribeParams, TransportName } from "./protocol";
import type { Subscription } from "./subscription";
import type { Token } from "./token";

const MAX_INLINE_CURSOR_CHARACTERS = 4000;

/** One request or one connection. */
export interface Link {
  /** The transport to show the app, once the broker has answered for every channel. */
  readonly transport: TransportName | undefined;
  /** Takes up these channels in place of its own. Returns false if that needs another link. */
  follow(wanted: Subscription[]): boolean;
  close(): void;
}

export interface LinkContext {
  agenda: Agenda<Notice>;
  authorization: Authorization;
  /** Whether anything that has failed is tried again without the app's asking. */
  retries: boolean;
  /** Lets the broker keep this client's own events from it, on whichever connection. */
  clientId(): string;
}

export function paramsFor(cx: LinkContext, subscriptions: Subscription[]): SubscribeParams {
  const { cursor } = commonest(subscriptions.map(({ received }) => received));
  const channels = subscriptions.map((subscription) => subscription.entry(cursor));
  const token = cx.authorization.token;
  const credentials = token && { auth_token: token.text, client_id: cx.clientId() };
  return { ...withoutRepeats(channels), cursor, ...credentials };
}

/** Channels that were left behind together have one long cursor, which is then given only once. */
function withoutRepeats(channels: ChannelEntry[]): Pick<SubscribeParams, "channels" | "cursors"> {
  const cursorOf = (entry: ChannelEntry): string => (typeof entry === "string" ? "" : String(entry.cursor ?? ""));
  if (channels.map(cursorOf).join("").length <= MAX_INLINE_CURSOR_CHARACTERS) return { channels };
  const cursors = [...new Set(channels.map(cursorOf))];
  const refer = (entry: ChannelEntry): ChannelEntry =>
    typeof entry === "string" || !entry.cursor ? entry : { ...entry, cursor: cursors.indexOf(cursorOf(entry)) };
  return { channels: channels.map(refer), cursors };
}

export function positionOf(cursor: string, subscriptions: Subscription[]): Position {
  return { cursor, names: subscriptions.map(({ name }) => name) };
}

export function areSame(some: Subscription[], others: Subscription[]): boolean {
  return some.length === others.length && some.every((each, index) => each === others[index]);
}

/** Acts on the broker's refusal of one channel. The refusal of an earlier token no longer counts. */
export function refuse(cx: LinkContext, subscription: Subscription, token: Token | undefined, error: Refusal): void {
  const isAboutToken = error.status === 401 || error.status === 403;
  if (isAboutToken && !subscription.needsToken) subscription.needsToken = true;
  else if (isAboutToken && token !== cx.authorization.token) return;
  else if (error.status === 401) cx.authorization.reject(token, error);
  else if (error.status === 429 && cx.retries) subscription.refuseForNow(error);
  else subscription.refuse(error);
}
