import type { Load } from "./agenda";
import type { Loader } from "./loader";
import type { Subscription } from "./subscription";

export interface SubscribeOptions {
  /** Begins with this many of the channel's latest events, unless a cursor names the channel. */
  last?: number;
  /** Only events that pass this filter are sent. */
  filter?: object;
  /** Has events sent as their differences from the one before. Listeners still get whole data. */
  delta?: boolean;
  /** Begins at this cursor, which the backend fetched before it read the page's data. */
  cursor?: string | null;
  /**
   * Reads the page's data, at first and after each gap. The channel's events wait until it has
   * resolved. With `cursor` the page has its data already, so it is called only after a gap.
   */
  load?: Load;
}

export interface HoldOptions extends SubscribeOptions {
  /** Takes the members and no published events, and so goes with any other hold's options. */
  membersOnly?: boolean;
}

/** What a published event has besides its data. */
export interface EventDetails {
  /** Ids rise within a channel. An id is not a cursor. */
  id: string;
  tags: Record<string, string>;
  /** The member who sent a client event in a presence channel. */
  sender?: string;
}

/** One user's share in a subscription. */
export interface Hold {
  readonly options: HoldOptions;
  subscription: Subscription;
  loader?: Loader;
  /** It came too late for the start that it asked for, and has yet to be told. */
  shortfall?: "gap" | "truncated";
  isReleased: boolean;
}

/** A call of the listeners of a hold, or else of the client's. Only published events have details. */
export interface Notice {
  hold?: Hold;
  name: string;
  data?: unknown;
  details?: EventDetails;
}
