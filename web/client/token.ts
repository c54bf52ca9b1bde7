import { Refusal, fetchJson } from "./transports";

export interface TokenOptions {
  /** Gets a POST of `{"channels": [...]}`, and answers `{"token": "..."}`. */
  authEndpoint?: string;
  authHeaders?: Record<string, string>;
  /** In place of `authEndpoint`. It is called again when the token has expired. */
  getToken?: (channels: string[]) => string | Promise<string>;
}

const DEFAULT_ENDPOINT = "/parkd/auth";

export function needsToken(channel: string): boolean {
  return /^(private-|presence-|user_props_changed\.|#)/.test(channel);
}

/** Gives no token if the app has turned the user down. */
export async function fetchToken(options: TokenOptions, channels: string[], signal: AbortSignal): Promise<string> {
  const source = options.getToken ? "getToken" : (options.authEndpoint ?? DEFAULT_ENDPOINT);
  const token: unknown = await ask(options, channels, signal).catch((cause) => {
    throw Object.assign(new Error(`no token from ${source}: ${cause?.message ?? cause}`), { cause });
  });
  if (typeof token !== "string") throw new TypeError(`the token from ${source} is not a string`);
  return token;
}

async function ask(options: TokenOptions, channels: string[], signal: AbortSignal): Promise<string> {
  if (options.getToken) {
    const late = new Promise<never>((_, reject) => signal.addEventListener("abort", () => reject(new Error("it took too long"))));
    return Promise.race([options.getToken(channels), late]);
  }
  const headers = { "Content-Type": "application/json", ...options.authHeaders };
  try {
    const request = { method: "POST", headers, body: JSON.stringify({ channels }), signal };
    return (await fetchJson<{ token: string }>(options.authEndpoint ?? DEFAULT_ENDPOINT, request)).token;
  } catch (error) {
    if (error instanceof Refusal && [401, 403].includes(error.status)) return "";
    throw error;
  }
}

/** The broker refuses a whole request for one channel, so those are left out beforehand. */
export function allows(token: string, channel: string): boolean {
  if (!token) return false;
  const bytes = atob((token.split(".")[1] ?? "").replace(/-/g, "+").replace(/_/g, "/"));
  const json = decodeURIComponent(bytes.replace(/[^a-z]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`));
  const { channels = [], sub }: { channels?: string[]; sub?: unknown } = JSON.parse(json);
  if (channel.startsWith("#")) return channel === `#server-to-user-${sub}`;
  return channels.some((grant) => (grant.endsWith("*") ? channel.startsWith(grant.slice(0, -1)) : channel === grant));
}
