import { createRequire } from "node:module";

import WebSocket from "ws";

const Parkd = createRequire(import.meta.url)("../../web/dist/parkd.js");

export function clientOf(t, url, options) {
  const client = new Parkd({ appKey: "app-key", url, WebSocket, connectTimeout: 1000, ...options });
  t.after(() => client.disconnect());
  return client;
}

export function once(emitter, name) {
  return new Promise((resolve) => emitter.on(name, resolve));
}

export const NATIVE_TRANSPORTS = ["ws", "sse", "poll"];
