import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

import Backend from "pusher";
import pusherJs from "pusher-js";

export const Pusher = pusherJs.Pusher ?? pusherJs;

const BINARY = process.env.BINARY ?? new URL("../../target/debug/parkd", import.meta.url).pathname;

/** Starts the built binary with four shards, until the test ends. */
export async function startParkd(t, config = "") {
  const folder = mkdtempSync(join(tmpdir(), "parkd-"));
  const file = join(folder, "parkd.toml");
  writeFileSync(file, config);
  const flags = ["--listen", "127.0.0.1:0", "--shards", "4", "--config", file];
  const child = spawn(BINARY, ["serve", ...flags], { env: {}, stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => {
    child.kill("SIGKILL");
    rmSync(folder, { recursive: true });
  });
  const [line] = await once(createInterface(child.stdout), "line");
  const port = Number(line.match(/127\.0\.0\.1:(\d+)/)[1]);
  const backend = backendAt(port);
  return { port, backend, url: `http://127.0.0.1:${port}`, connect: (options) => connect(t, port, backend, options) };
}

export function backendAt(port, options) {
  return new Backend({ appId: "app-id", key: "app-key", secret: "app-secret", host: "127.0.0.1", port, ...options });
}

/** Every host is given, so that no client falls back to pusher.com. */
export function clientOptions(port, transport = "ws") {
  const hosts = { wsHost: "127.0.0.1", wsPort: port, httpHost: "127.0.0.1", httpPort: port };
  return { ...hosts, cluster: "", forceTLS: false, enabledTransports: [transport] };
}

async function connect(t, port, backend, { transport, ...options } = {}) {
  const customHandler = ({ socketId, channelName }, done) => done(null, backend.authorizeChannel(socketId, channelName));
  const client = new Pusher("app-key", {
    ...clientOptions(port, transport),
    channelAuthorization: { customHandler },
    ...options,
  });
  t.after(() => client.disconnect());
  await next(client.connection, "connected");
  return client;
}

/** The next event of this name. */
export function next(emitter, name) {
  return new Promise((resolve) => emitter.bind(name, resolve));
}

export async function subscribed(client, name) {
  const channel = client.subscribe(name);
  await next(channel, "pusher:subscription_succeeded");
  return channel;
}
