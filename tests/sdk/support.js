import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";
import Backend from "pusher";
import pusherJs from "pusher-js";

export const Pusher = pusherJs.Pusher ?? pusherJs;
export const TRANSPORTS = ["ws", "xhr_streaming", "xhr_polling"];
export const BINARY = process.env.BINARY ?? inRepository("target/debug/parkd");

export function inRepository(path) {
  return new URL(`../../${path}`, import.meta.url).pathname;
}

/** The default app with more settings. */
export function app(settings = "", id = "app-id") {
  return `[[apps]]\nid = "${id}"\nkey = "app-key"\nsecret = "app-secret"\n${settings}\n`;
}

export function temporaryFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), "parkd-"));
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Runs a program until the test ends. */
export function launch(t, program, args, options) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"], ...options });
  t.after(() => child.kill("SIGKILL"));
  return child;
}

/** A function that gives a stream's next line. */
export function linesOf(stream) {
  const lines = createInterface(stream)[Symbol.asyncIterator]();
  return async () => (await lines.next()).value;
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Starts the built binary with four shards. */
export async function startNode(t, config = "", { env = {}, flags = [], onChild } = {}) {
  const file = join(temporaryFolder(t), "parkd.toml");
  writeFileSync(file, config);
  const child = launch(t, BINARY, ["serve", "--listen", "127.0.0.1:0", "--shards", "4", "--config", file, ...flags], { env });
  onChild?.(child);
  const line = await linesOf(child.stdout)();
  return Number(line.match(/127\.0\.0\.1:(\d+)/)[1]);
}

/** With CLUSTERED set to `redis` or `nats`, clients and the backend use two different nodes. */
export async function startParkd(t, config, options) {
  const flags = await clusterFlags(t);
  const port = await startNode(t, config, { ...options, flags });
  const backendPort = process.env.CLUSTERED ? await startNode(t, config, { ...options, flags }) : port;
  const backend = backendAt(backendPort);
  return { port, backendPort, backend, url: `http://127.0.0.1:${port}`, connect: (more) => connect(t, port, backend, more) };
}

async function clusterFlags(t) {
  if (!process.env.CLUSTERED) return [];
  return process.env.CLUSTERED === "nats" ? ["--nats", await startNats(t)] : ["--redis", await startRedis(t)];
}

async function startNats(t) {
  const port = await freePort();
  const flags = ["--addr", "127.0.0.1", "--port", port, "--jetstream", "--store_dir", ".", "--log", "log"];
  const folder = temporaryFolder(t);
  const log = join(folder, "log");
  launch(t, inRepository(".venv/bin/nats-server"), flags, { cwd: folder });
  await eventually(() => existsSync(log) && readFileSync(log, "utf8").includes("Server is ready"));
  return `nats://127.0.0.1:${port}`;
}

export async function startRedis(t) {
  const port = await freePort();
  const nextLine = linesOf(launch(t, "redis-server", ["--bind", "127.0.0.1", "--port", port, "--save", ""], { cwd: temporaryFolder(t) }).stdout);
  while (!(await nextLine()).includes("Ready to accept"));
  return `redis://127.0.0.1:${port}`;
}

/** Calls the native API as the backend. */
export async function api(parkd, method, path, body) {
  const response = await fetch(`http://127.0.0.1:${parkd.backendPort}/apps/app-id/${path}`, { method, headers: { Authorization: "Bearer app-secret" }, body: JSON.stringify(body) });
  assert.equal(response.status, 200);
  return response.json();
}

export function token(...args) {
  return execFileSync(BINARY, ["token", ...args], { env: {}, encoding: "utf8" }).trim();
}

export function backendAt(port, options) {
  const encryptionMasterKeyBase64 = Buffer.alloc(32, 7).toString("base64");
  const credentials = { appId: "app-id", key: "app-key", secret: "app-secret", encryptionMasterKeyBase64 };
  return new Backend({ ...credentials, host: "127.0.0.1", port, ...options });
}

/** Every host is given, so that no client falls back to pusher.com. */
export function clientOptions(port, transport = "ws") {
  const hosts = { wsHost: "127.0.0.1", wsPort: port, httpHost: "127.0.0.1", httpPort: port };
  return { ...hosts, cluster: "", forceTLS: false, enabledTransports: [transport] };
}

export function authorizers(backend, user) {
  const member = (channel) => (channel.startsWith("presence-") ? { user_id: user.id, user_info: user.user_info } : undefined);
  return {
    channelAuthorization: {
      customHandler: ({ socketId, channelName }, done) => done(null, backend.authorizeChannel(socketId, channelName, member(channelName))),
    },
    userAuthentication: { customHandler: ({ socketId }, done) => done(null, backend.authenticateUser(socketId, user)) },
  };
}

async function connect(t, port, backend, { transport, user, ...options } = {}) {
  const client = new Pusher("app-key", { ...clientOptions(port, transport), ...authorizers(backend, user), ...options });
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

export async function eventually(condition) {
  for (let attempt = 0; !(await condition()); attempt++) {
    if (attempt === 3000) throw new Error(`never held: ${condition}`);
    await sleep(10);
  }
}

/** Gives whole numbers below a limit, the same ones for the same seed. */
export function seededRandom(seed) {
  let state = seed;
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

/** Listens on a free loopback port until the test ends. */
export async function listen(t, server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections?.());
  return server.address().port;
}

/** A server whose handler gets the request with its body, and returns the response's body. */
export function serve(t, handle, create = createServer) {
  return listen(t, create(async (request, response) => response.end(await handle(request, await text(request), response))));
}

/** A page in a Chromium that can reach nothing but loopback. */
export async function openPage(t, options) {
  const args = ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium", args });
  t.after(() => browser.close());
  return browser.newPage(options);
}
