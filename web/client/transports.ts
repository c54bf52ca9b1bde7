export type TransportName = "ws" | "sse" | "poll";

export interface BrokerRecord {
  event: string;
  channel?: string;
  data?: unknown;
  cursor?: string;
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

export type ChannelEntry = string | { name: string; last?: number; cursor?: string; filter?: object; delta?: boolean; members?: boolean };

export interface SubscribeParams {
  channels: ChannelEntry[];
  cursor: string;
  auth_token?: string;
  client_id?: string;
}

/** Proxies refuse longer URLs, the strictest of them at about twice this. */
const MAX_QUERY_LENGTH = 2000;

/** Tokens, options and long lists of channels go in a body. `query` stays in the URL. */
export function requestFor(url: string, query: string[], params: SubscribeParams): [string, RequestInit] {
  const names = params.channels.filter((entry): entry is string => typeof entry === "string");
  const whole = [...names.map((name) => `channel=${encodeURIComponent(name)}`), `cursor=${encodeURIComponent(params.cursor)}`, ...query].join("&");
  if (!params.auth_token && names.length === params.channels.length && whole.length <= MAX_QUERY_LENGTH) return [`${url}?${whole}`, {}];
  // Without a content type of its own, the request needs no preflight.
  return [`${url}?${query.join("&")}`, { method: "POST", body: JSON.stringify(params) }];
}

export function parseRecord(text: string): BrokerRecord {
  const record: BrokerRecord = JSON.parse(text);
  const field = ',"data":';
  // Outside `data` there are only strings, in which a quote is escaped, so neither search can go astray.
  if (record.base) record.baseText = text.slice(text.indexOf(field) + field.length, text.lastIndexOf(',"base":true'));
  return record;
}

export interface Page {
  events: BrokerRecord[];
  cursor: string;
  gaps: string[];
  members?: Record<string, unknown>;
  truncated?: string[];
  closed?: BrokerRecord;
}

/** A status that the broker, or the auth endpoint, answered with. */
export class Refusal extends Error {
  constructor(readonly status: number, message: string) {
    super(message);
  }
}

export async function fetchJson<Body>(url: string, init: RequestInit): Promise<Body> {
  const response = await fetch(url, init);
  if (response.ok) return response.json();
  const cause = await response.json().then((body) => body.error, () => undefined);
  throw new Refusal(response.status, cause ?? `status ${response.status}`);
}

/** Aborts when its parent does, or when it has not been fed in time. */
export class Watchdog {
  private readonly controller = new AbortController();
  private timer?: ReturnType<typeof setTimeout>;
  readonly signal = this.controller.signal;

  constructor(private readonly parent: AbortSignal, millis: number) {
    parent.addEventListener("abort", this.stop);
    this.feed(millis);
    if (parent.aborted) this.stop();
  }

  feed(millis: number): void {
    clearTimeout(this.timer);
    if (!this.signal.aborted) this.timer = setTimeout(this.stop, millis);
  }

  readonly stop = (): void => {
    clearTimeout(this.timer);
    this.parent.removeEventListener("abort", this.stop);
    this.controller.abort();
  };
}

/** Settles when the stream has ended. `fetch` can send a body, and reaches workers and Node. */
export async function overSse([url, init]: [string, RequestInit], signal: AbortSignal, take: (record: BrokerRecord) => void): Promise<void> {
  const reader = (await fetch(url, { ...init, signal })).body?.getReader();
  const decoder = new TextDecoder();
  let unfinished = "";
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const lines = (unfinished + decoder.decode(chunk.value, { stream: true })).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data: ") && !signal.aborted) take(parseRecord(line.slice(6)));
  }
}
