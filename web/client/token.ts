import { Refusal } from "../core/protocol";
import { fetchJson } from "./transports";

export interface TokenOptions {
  /** Gets a POST of `{"channels": [...]}`, and answers `{"token": "..."}`. */
  authEndpoint?: string;
  authHeaders?: Record<string, string>;
  /** In place of `authEndpoint`. It is called again when the token has expired. */
  getToken?: (channels: string[]) => string | Promise<string>;
}

const DEFAULT_ENDPOINT = "/parkd/auth";

/** Gives an empty text if the app has turned the user down. */
export async function fetchToken(options: TokenOptions, channels: string[], signal: AbortSignal): Promise<string> {
  const source = options.getToken ? "getToken" : (options.authEndpoint ?? DEFAULT_ENDPOINT);
  const token: unknown = await ask(options, channels, signal).catch((cause) => {
    throw Object.assign(new Error(`no token from ${source}: ${cause?.message ?? cause}`), { cause });
  });
  if (typeof token !== "string") throw new TypeError(`the token from ${source} is not a string`);
  return token;
}

async function ask(options: TokenOptions, channels: string[], signal: AbortSignal): Promise<string> {
  if (options.getToken) return options.getToken(channels);
  const headers = { "Content-Type": "application/json", ...options.authHeaders };
  try {
    const request = { method: "POST", headers, body: JSON.stringify({ channels }), signal };
    return (await fetchJson<{ token: string }>(options.authEndpoint ?? DEFAULT_ENDPOINT, request)).token;
  } catch (error) {
    if (error instanceof Refusal && [401, 403].includes(error.status)) return "";
    throw error;
  }
}
