// The requests to the broker. They only move records, and know nothing of positions or tokens.

import { type BrokerRecord, type Page, Refusal, type SubscribeParams } from "../core/protocol";
import type { Job } from "./driver";

/** As much of a WebSocket as the client uses. The browser's has it, and so has the `ws` package's. */
export interface WebSocketLike {
  onmessage: ((event: never) => void) | null;
  onclose: ((event: never) => void) | null;
  onerror: ((event: never) => void) | null;
  send(text: string): void;
  close(): void;
}

export type WebSocketClass = new (url: string) => WebSocketLike;

/** Proxies refuse longer URLs, the strictest of them at about twice this. */
const MAX_QUERY_LENGTH = 2000;

/** Tokens, options and long lists of channels go in a body. `query` stays in the URL. */
function requestFor(url: string, query: string[], params: SubscribeParams): [string, RequestInit] {
  const names = params.channels.filter((entry): entry is string => typeof entry === "string");
  const channels = names.map((name) => `channel=${encodeURIComponent(name)}`);
  const whole = [...channels, `cursor=${encodeURIComponent(params.cursor)}`, ...query].join("&");
  const isPlain = !params.auth_token && names.length === params.channels.length;
  if (isPlain && whole.length <= MAX_QUERY_LENGTH) return [`${url}?${whole}`, {}];
  // Without a content type of its own, the request needs no preflight.
  return [`${url}?${query.join("&")}`, { method: "POST", body: JSON.stringify(params) }];
}

function parseRecord(text: string): BrokerRecord {
  const record: BrokerRecord = JSON.parse(text);
  if (!record.base) return record;
  const field = ',"data":';
  // Outside `data` there are only strings, in which a quote is escaped, so neither search can go astray.
  const baseText = text.slice(text.indexOf(field) + field.length, text.lastIndexOf(',"base":true'));
  return { ...record, baseText };
}

export async function fetchJson<Body>(url: string, init: RequestInit): Promise<Body> {
  const response = await fetch(url, init);
  if (response.ok) return response.json();
  const body = await response.json().catch(() => undefined);
  throw new Refusal(response.status, body?.error ?? `status ${response.status}`, body?.channel);
}

export async function poll(url: string, params: SubscribeParams, wait: number, { signal }: Job): Promise<Page> {
  const [target, init] = requestFor(`${url}/poll`, [`wait=${wait}`, "event_cursors=1"], params);
  const page = await fetchJson<Page | null>(target, { ...init, signal });
  if (!page?.cursor || !Array.isArray(page.events) || !Array.isArray(page.gaps)) {
    throw new Error(`the answer from ${url}/poll is not a parkd broker's`);
  }
  return page;
}

/** Settles when the stream has ended. `fetch` can send a body, and reaches workers and Node. */
export async function overSse(url: string, params: SubscribeParams, { signal, onRecord }: Job): Promise<void> {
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
    // A record that cannot be read leaves the response open.
    reader?.cancel().catch(() => undefined);
  }
}

/** Settles when the connection has ended. */
export function overWebSocket(Socket: WebSocketClass, url: string, job: Job): Promise<void> {
  return new Promise((resolve) => {
    const socket = new Socket(`${url.replace(/^http/, "ws")}/ws`);
    const end = (): void => {
      socket.onmessage = null;
      socket.close();
      resolve();
    };
    // A later record's cursor would pass over one that was skipped, so any trouble ends it all.
    const guarded = (action: () => void): void => {
      try {
        action();
      } catch {
        end();
      }
    };
    socket.onmessage = ({ data }: { data: string }) => guarded(() => job.onRecord(parseRecord(data)));
    socket.onclose = () => resolve();
    socket.onerror = () => resolve();
    job.send = (text) => guarded(() => socket.send(text));
    job.signal.addEventListener("abort", end);
  });
}
