import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import Echo from "laravel-echo";
import Pusher7 from "pusher-js-7";

import { follow, resumable } from "../../web/dist/parkd-pusher.mjs";
import { Pusher, TRANSPORTS, app, authorizers, backendAt, clientOptions, eventually, inRepository, listen, next, openPage, seededRandom, serve, startNode, startParkd, startRedis, subscribed } from "./support.js";

const LONG_HISTORY = "history.events = 5000\n";

function upTo(count) {
  return Array.from({ length: count }, (_, n) => n);
}

/** While it has `cutsLeft`, it cuts whichever connection is passing bytes after every few thousand of them. */
async function startRelay(t, portOf, seed = 1) {
  const random = seededRandom(seed);
  const relay = { cutsLeft: 0 };
  let bytesLeft = 0;
  const server = createServer((client) => {
    const upstream = connect(portOf(), "127.0.0.1");
    client.pipe(upstream);
    upstream.on("data", (bytes) => {
      if (client.writableEnded) return;
      if (relay.cutsLeft > 0 && bytesLeft === 0) bytesLeft = 1 + random(20_000);
      if (relay.cutsLeft === 0 || bytes.length < bytesLeft) {
        bytesLeft = Math.max(0, bytesLeft - bytes.length);
        return client.write(bytes);
      }
      client.end(bytes.subarray(0, bytesLeft));
      upstream.destroy();
      bytesLeft = 0;
      relay.cutsLeft--;
    });
    upstream.on("error", () => {}).on("close", () => client.end());
    client.on("error", () => {}).on("close", () => upstream.destroy());
    t.after(() => client.destroy());
  });
  relay.port = await listen(t, server);
  return relay;
}

/** pusher-js waits 15 seconds for a handshake that was cut, so this has it try again sooner. */
function hurry(client) {
  let timer;
  client.connection.bind("state_change", ({ current }) => {
    clearTimeout(timer);
    if (current === "connecting") timer = setTimeout(() => (client.disconnect(), client.connect()), 500);
  });
  return client;
}

function collect(channel, seen = []) {
  channel.bind("e", ({ n }) => seen.push(n)).bind("parkd:gap", () => seen.push("gap"));
  return seen;
}

async function publishUpTo(count, backend, channels, pause = 0) {
  for (const n of upTo(count)) {
    await backend.trigger(channels, "e", { n, filler: "é".repeat(50) });
    await sleep(pause);
  }
}

/** Runs `during` while the client is away. */
async function interrupt(client, during) {
  client.disconnect();
  await during();
  client.connect();
}

// Version 7 gives up on a transport at its second cut, so there each of many clients gets one.
for (const [version, Library, clients, cuts] of [[7, Pusher7, 6, 1], [8, Pusher, 2, 4]]) {
  test(`pusher-js ${version} loses and repeats nothing through a relay that cuts at random bytes`, async (t) => {
    const parkd = await startParkd(t, LONG_HISTORY);
    const names = ["a", "private-b", "presence-c"];
    const relays = await Promise.all(upTo(clients).map((n) => startRelay(t, () => parkd.port, 7919 * (n + version))));
    const seen = [];
    for (const { port } of relays) {
      const client = resumable(hurry(new Library("app-key", { ...clientOptions(port), ...authorizers(parkd.backend, { id: "7" }) })));
      t.after(() => client.disconnect());
      for (const name of names) seen.push(collect(await subscribed(client, name)));
    }
    for (const relay of relays) relay.cutsLeft = cuts;
    await publishUpTo(150, parkd.backend, names, 10);
    await eventually(() => seen.every((each) => each.length >= 150));
    assert.deepEqual(seen, seen.map(() => upTo(150)));
    assert.ok(relays.every(({ cutsLeft }) => cutsLeft === 0));
  });
}

test("so does the served plug-in in Chromium, on every transport", async (t) => {
  const parkd = await startParkd(t, LONG_HISTORY);
  const page = await openPage(t);
  const site = await serve(t, () => "<!doctype html>");
  for (const transport of TRANSPORTS) {
    await t.test(transport, async () => {
      const relay = await startRelay(t, () => parkd.port, transport.length);
      // pusher-js gives up on streaming at its second cut.
      const enabledTransports = transport === "ws" ? [transport] : [transport, "xhr_polling"];
      await page.goto(`http://127.0.0.1:${site}/`);
      await page.addScriptTag({ path: inRepository("node_modules/pusher-js/dist/web/pusher.js") });
      await page.addScriptTag({ content: String(hurry) });
      await page.evaluate(async ([url, options]) => {
        const { resumable } = await import(`${url}/parkd-pusher.mjs`);
        window.seen = [];
        const channel = resumable(hurry(new window.Pusher("app-key", options))).subscribe("a");
        channel.bind("e", ({ n }) => window.seen.push(n)).bind("parkd:gap", () => window.seen.push("gap"));
        await new Promise((resolve) => channel.bind("pusher:subscription_succeeded", resolve));
      }, [parkd.url, { ...clientOptions(relay.port), enabledTransports }]);
      relay.cutsLeft = 4;
      await publishUpTo(200, parkd.backend, "a", 10);
      await page.waitForFunction(() => window.seen.at(-1) === 199);
      assert.deepEqual(await page.evaluate(() => window.seen), upTo(200));
      assert.ok(relay.cutsLeft <= 2);
    });
  }
});

test("Echo loses and repeats nothing through cuts and a rolling restart of two nodes", async (t) => {
  const flags = ["--redis", await startRedis(t)];
  const start = async () => {
    const node = {};
    node.port = await startNode(t, `${LONG_HISTORY}timeouts.drain = "100ms"`, { flags, onChild: (child) => (node.child = child) });
    await eventually(async () => (await fetch(`http://127.0.0.1:${node.port}/ready`)).ok);
    return node;
  };
  const nodes = [await start(), await start()];
  let serving = nodes[0];
  const relay = await startRelay(t, () => serving.port);
  const options = { ...clientOptions(relay.port), ...authorizers(backendAt(serving.port), { id: "7" }) };
  const echo = new Echo({ broadcaster: "reverb", key: "app-key", Pusher, withoutInterceptors: true, ...options });
  t.after(() => echo.disconnect());
  resumable(hurry(echo.connector.pusher));
  const seen = [];
  const channel = echo.private("orders").listen(".e", ({ n }) => seen.push(n)).listen(".parkd:gap", () => seen.push("gap"));
  await new Promise((resolve) => channel.subscribed(resolve));

  relay.cutsLeft = 4;
  for (const n of upTo(150)) {
    await backendAt(serving.port).trigger("private-orders", "e", { n, filler: "x".repeat(100) });
    if (n !== 50 && n !== 100) continue;
    await eventually(() => seen.length > n);
    const old = nodes.shift();
    serving = nodes[0];
    old.child.kill("SIGTERM");
    nodes.push((await Promise.all([start(), once(old.child, "exit")]))[0]);
  }
  await eventually(() => seen.length >= 150);
  assert.deepEqual(seen, upTo(150));
  assert.ok(relay.cutsLeft < 4);
});

test("a replay skips what left the client out, the cached event and old joins, and can be encrypted", async (t) => {
  const parkd = await startParkd(t);
  const client = await parkd.connect({ user: { id: "me" } });
  await parkd.backend.trigger("cache-a", "e", { n: 0 });
  const names = ["cache-a", "private-encrypted-b", "presence-c"];
  const seen = names.map((name) => collect(client.subscribe(name)));
  await eventually(() => client.allChannels().every((channel) => channel.subscribed) && seen[0].length === 1);
  resumable(client);
  await new Promise((resolve) => client.connection.bind("message", ({ channel }) => channel === "presence-c" && resolve()));
  const room = client.channel("presence-c").bind("pusher:member_added", () => seen[2].push("join"));
  const { socket_id } = client.connection;
  await interrupt(client, async () => {
    await subscribed(await parkd.connect({ user: { id: "other" } }), "presence-c");
    for (const name of names) await parkd.backend.trigger(name, "e", { n: "own" }, { socket_id });
    for (const name of names) await parkd.backend.trigger(name, "e", { n: 1 });
  });
  await eventually(() => seen.every((each) => each.includes(1)));
  assert.deepEqual([seen, room.members.count], [[[0, 1], [1], [1]], 2]);
});

for (const transport of TRANSPORTS) {
  test(`over ${transport}, a replay may exceed the backlog limit, and a loss is a gap on an open connection`, async (t) => {
    const parkd = await startParkd(t, `limits.backlog = "1MiB"\n${app('channels = [{ prefix = "private-encrypted-", history.events = 1 }]')}`);
    const client = resumable(await parkd.connect({ transport }));
    const [long, short] = [collect(await subscribed(client, "long")), collect(await subscribed(client, "private-encrypted-short"))];
    await interrupt(client, async () => {
      for (const n of upTo(60)) await parkd.backend.trigger("long", "e", { n, filler: "x".repeat(50_000) });
      await publishUpTo(3, parkd.backend, "private-encrypted-short");
    });
    const { socket_id } = await next(client.connection, "connected");
    await eventually(() => long.length === 60 && short.length === 2);
    assert.deepEqual([long, short, client.connection.socket_id], [upTo(60), ["gap", 2], socket_id]);
  });
}

test("only a cursor that the broker gave out for that channel reaches its past", async (t) => {
  const parkd = await startParkd(t);
  const client = resumable(await parkd.connect());
  const marker = next(client.connection, "message");
  await subscribed(client, "open");
  const { now } = (await marker).data;
  for (const [n, cursor] of ["garbage", now, `${now.slice(0, -16)}${"A".repeat(16)}`].entries()) {
    await parkd.backend.trigger(`private-${n}`, "e", { n: "before" });
    const seen = collect(client.subscribe(`private-${n}`));
    follow(client.channel(`private-${n}`), { cursor });
    await next(client.channel(`private-${n}`), "pusher:subscription_succeeded");
    await parkd.backend.trigger(`private-${n}`, "e", { n: "after" });
    await eventually(() => seen.length > 1);
    assert.deepEqual(seen, ["gap", "after"]);
  }
});

test("a cursor opens no channel that the backend no longer allows", async (t) => {
  const parkd = await startParkd(t);
  let signer = parkd.backend;
  const customHandler = ({ socketId, channelName }, done) => done(null, signer.authorizeChannel(socketId, channelName));
  const client = resumable(await parkd.connect({ channelAuthorization: { customHandler } }));
  const channels = [await subscribed(client, "private-a"), await subscribed(client, "b")];
  const [guarded, open] = channels.map((channel) => collect(channel));
  signer = backendAt(parkd.port, { secret: "another" });
  await interrupt(client, () => publishUpTo(1, parkd.backend, ["private-a", "b"]));
  await next(channels[0], "pusher:subscription_error");
  await eventually(() => open.length === 1);
  assert.deepEqual(guarded, []);
});
