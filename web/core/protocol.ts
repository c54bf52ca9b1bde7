// What the broker sends and takes. docs/api.md describes it.

export type TransportName = "ws" | "sse" | "poll";

export interface BrokerRecord {
  event: string;
  channel?: string;
  data?: unknown;
  /** A stream's position in all of its channels, after this record. */
  cursor?: string;
  /** A poll's position in this event's channel, after the event. */
  channel_cursor?: string;
  id?: string;
  tags?: Record<string, string>;
  user_id?: string;
  delta?: string;
  base?: boolean;
  /** The exact text of `data`, if it is a base. */
  baseText?: string;
  reason?: string;
  code?: number;
}

export interface Reply extends BrokerRecord {
  to: number;
  ok: boolean;
  error?: string;
  refused?: { channel: string; code: number; error: string }[];
  truncated?: string[];
  expires_in?: number;
}

export interface Page {
  /** The position before the first event. */
  start?: string;
  events: BrokerRecord[];
  cursor: string;
  gaps: string[];
  members?: Record<string, unknown>;
  truncated?: string[];
  closed?: BrokerRecord;
}

export interface ChannelOptions {
  last?: number;
  /** A number is an index into the request's `cursors`. */
  cursor?: string | number;
  must_resume?: boolean;
  filter?: object;
  delta?: boolean;
  members?: boolean;
}

export type ChannelEntry = string | (ChannelOptions & { name: string });

export interface SubscribeParams {
  channels: ChannelEntry[];
  cursor: string;
  cursors?: string[];
  auth_token?: string;
  client_id?: string;
}

/** A status that the broker, or the auth endpoint, answered with. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    /** The one channel that is at fault, if there is one. */
    readonly channel?: string,
  ) {
    super(message);
  }
}
