export type TransportName = "ws" | "sse" | "poll";

export interface BrokerRecord {
  event: string;
  channel?: string;
  data?: unknown;
  cursor?: string;
}

export interface Page {
  events: BrokerRecord[];
  cursor: string;
  gaps: string[];
  members?: Record<string, unknown>;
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

/** Each of these two settles when its connection has ended. */
export function overWebSocket(Socket: typeof WebSocket, url: string, signal: AbortSignal, take: (record: BrokerRecord) => void): Promise<void> {
  return new Promise((resolve) => {
    const socket = new Socket(url.replace(/^http/, "ws"));
    socket.onmessage = ({ data }) => take(JSON.parse(data));
    socket.onclose = socket.onerror = () => resolve();
    signal.addEventListener("abort", () => {
      socket.onmessage = null;
      socket.close();
      resolve();
    });
  });
}

/** `fetch` reaches workers and Node, where `EventSource` may be missing. */
export async function overSse(url: string, signal: AbortSignal, take: (record: BrokerRecord) => void): Promise<void> {
  const reader = (await fetch(url, { signal })).body?.getReader();
  const decoder = new TextDecoder();
  let unfinished = "";
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const lines = (unfinished + decoder.decode(chunk.value, { stream: true })).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data: ") && !signal.aborted) take(JSON.parse(line.slice(6)));
  }
}
