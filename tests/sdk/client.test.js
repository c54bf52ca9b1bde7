import assert from "node:assert/strict";
import { connect, createServer } from "node:net";
import { test } from "node:test";

import { clientOf, once } from "./native.js";
import { eventually, listen, openPage, serve, startParkd, token } from "./support.js";

/** A proxy that blocks or swallows requests by their first bytes, and can cut every connection. */
async function startProxy(t, port, { blocks = /^$/, buffers = /^$/, pollLimit } = {}) {
  const [sockets, waits] = [new Set(), []];
  const server = createServer((client) => {
    const upstream = connect(port, "127.0.0.1");
    let [isBuffering, timer] = [false];
    client.on("data", (bytes) => {
      if (blocks.test(bytes)) return client.end("HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n");
      isBuffering = buffers.test(bytes);
      waits.push(Number(/wait=(\d+)/.exec(bytes)?.[1]));
      if (pollLimit) timer = setTimeout(() => client.destroy(), pollLimit);
      upstream.write(bytes);
    });
    upstream.on("data", (bytes) => isBuffering || (clearTimeout(timer), client.write(bytes)));
    for (const [one, other] of [[client, upstream], [upstream, client]]) sockets.add(one.on("error", () => {}).on("close", () => other.destroy()));
  });
  const cut = () => sockets.forEach((socket) => socket.destroy());
  t.after(cut);
  return { url: `http://127.0.0.1:${await listen(t, server)}`, cut, waits };
}

for (const [transport, trouble] of [["ws", {}], ["sse", { blocks: /upgrade/i }], ["poll", { blocks: /upgrade/i, buffers: /\/sse\?/ }]]) {
  test(`it settles on ${transport}, and loses nothing while connections are cut`, async (t) => {
    const parkd = await startParkd(t);
    const proxy = await startProxy(t, parkd.port, trouble);
    const [client, received] = [clientOf(t, proxy.url), []];
    client.on("gap", () => received.push("gap"));
    for (const name of ["a", "b"]) client.subscribe(name).onAll((_, data) => received.push(Number(data)));
    assert.deepEqual(await once(client, "connected"), { transport });
    for (let n = 0; n < 150; n++) {
      await parkd.backend.trigger("a", "e", String(n));
      if (n % 25 === 10) proxy.cut();
      if (n === 60) client.subscribe("c");
      if (n % 25 === 24) await eventually(() => received.length > n);
    }
    assert.deepEqual(received, Array.from({ length: 150 }, (_, n) => n));
  });
}

test("it shortens its wait when a proxy cuts polls", async (t) => {
  const proxy = await startProxy(t, (await startParkd(t)).port, { pollLimit: 1600 });
  clientOf(t, proxy.url, { transports: ["poll"] }).subscribe("a");
  await eventually(() => proxy.waits.at(-1) === 1);
  assert.equal(proxy.waits.filter((wait) => wait === 25).length, 2);
});

test("it reports a gap, and stops listening when told to", async (t) => {
  const parkd = await startParkd(t, "history.events = 1");
  const [client, received] = [clientOf(t, parkd.url), []];
  const unwanted = () => received.push("removed listener");
  client.subscribe("a").on("e", (data) => received.push(data)).on("e", unwanted).off("e", unwanted);
  client.subscribe("b").on("e", unwanted);
  await once(client.on("gap", (gap) => received.push(gap)), "connected");
  client.disconnect();
  for (const data of ["lost", "held"]) await parkd.backend.trigger(["a", "b"], "e", data);
  client.unsubscribe("b");
  client.reconnect();
  await eventually(() => received.length === 2);
  assert.deepEqual(received, [{ channel: "a" }, "held"]);
});

test("it refreshes its token, keeps the members, and goes on without a refused channel", async (t) => {
  const parkd = await startParkd(t);
  const asked = [];
  const site = await serve(t, (_, body) => (asked.push(JSON.parse(body)), JSON.stringify({ token: token("presence-*", "--ttl", "2s", "--sub", "me", "--info", '"é"') })));
  const client = clientOf(t, parkd.url, { authEndpoint: `http://127.0.0.1:${site}/` });
  const [room, refused] = [client.subscribe("presence-room"), once(client.subscribe("private-no"), "parkd:subscription_error")];
  assert.deepEqual(await once(room, "parkd:subscription_succeeded"), { count: 1, members: [{ id: "me", info: "é" }] });
  assert.deepEqual([(await refused).status, asked[0]], [403, { channels: ["presence-room", "private-no"] }]);

  await eventually(() => asked.length > 1 && client.transport);
  const [added, removed] = [once(room, "parkd:member_added"), once(room, "parkd:member_removed")];
  const other = await parkd.connect({ user: { id: "other", user_info: 1 } });
  other.subscribe("presence-room");
  assert.deepEqual([await added, [...room.members.keys()]], [{ id: "other", info: 1 }, ["me", "other"]]);
  other.disconnect();
  assert.equal((await removed).id, "other");
});

test("a presence channel that is left and taken again at once keeps its members", async (t) => {
  const client = clientOf(t, (await startParkd(t)).url, { transports: ["poll"], getToken: () => token("presence-a", "--sub", "me") });
  client.subscribe("b");
  await once(client.subscribe("presence-a"), "parkd:subscription_succeeded");
  client.unsubscribe("presence-a");
  assert.equal((await once(client.subscribe("presence-a"), "parkd:subscription_succeeded")).count, 1);
});

test("a failing auth endpoint holds up only the channels that wait for it", async (t) => {
  const parkd = await startParkd(t);
  let status = 500;
  const site = await serve(t, (_, __, response) => ((response.statusCode = status), JSON.stringify({ token: token("private-a") })));
  const client = clientOf(t, parkd.url.replace("http", "ws"), { authEndpoint: `http://127.0.0.1:${site}/auth` });
  const [open, guarded, failure] = [client.subscribe("a"), client.subscribe("private-a"), once(client, "error")];
  await once(open, "parkd:subscription_succeeded");
  assert.match((await failure).message, /^no token from .*\/auth: status 500$/);
  const [data] = await Promise.all([once(open, "e"), parkd.backend.trigger("a", "e", "public")]);
  assert.equal(data, "public");
  status = 200;
  await once(guarded, "parkd:subscription_succeeded");
});

test("a getToken that never answers is an error", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const client = clientOf(t, "http://127.0.0.1:1", { autoReconnect: false, getToken: () => (t.mock.timers.tick(10_000), new Promise(() => {})) });
  client.subscribe("private-a");
  assert.match((await once(client, "error")).message, /too long/);
});

test("the served build runs in a page and in a worker, and pauses in a hidden tab", async (t) => {
  const parkd = await startParkd(t);
  const page = await openPage(t);
  await page.goto(`http://127.0.0.1:${await serve(t, () => "<!doctype html>")}/`);
  await page.evaluate(async (url) => {
    const { default: Parkd } = await import(`${url}/parkd.mjs`);
    window.seen = [];
    window.hide = (value) => (Object.defineProperty(document, "hidden", { value, configurable: true }), document.dispatchEvent(new Event("visibilitychange")));
    window.client = new Parkd({ appKey: "app-key", url, pauseWhenHidden: true });
    window.client.subscribe("a").on("e", () => window.seen.push("page"));
    const source = `importScripts("${url}/parkd.js");
      new Parkd({ appKey: "app-key", url: "${url}" }).on("connected", () => postMessage("ready")).subscribe("a").on("e", () => postMessage("worker"));`;
    new Worker(URL.createObjectURL(new Blob([source]))).onmessage = ({ data }) => window.seen.push(data);
  }, parkd.url);
  await page.waitForFunction(() => window.client.transport === "ws" && window.seen.length === 1);
  await page.evaluate(() => window.hide(true));
  await parkd.backend.trigger("a", "e", "1");
  await page.waitForFunction(() => window.seen.length > 1);
  await page.evaluate(() => window.hide(false));
  await page.waitForFunction(() => window.seen.length > 2);
  assert.deepEqual(await page.evaluate(() => window.seen), ["ready", "worker", "page"]);
});

test("a page reconnects as soon as its network is back", async (t) => {
  const parkd = await startParkd(t);
  const page = await openPage(t);
  await page.goto(`http://127.0.0.1:${await serve(t, () => "<!doctype html>")}/`);
  await page.evaluate(async (url) => {
    const { default: Parkd } = await import(`${url}/parkd.mjs`);
    window.client = new Parkd({ appKey: "app-key", url });
    await new Promise((resolve) => window.client.subscribe("a").on("parkd:subscription_succeeded", resolve));
  }, parkd.url);
  await page.waitForFunction(() => window.client.transport);
  const reopened = page.waitForEvent("websocket");
  await page.context().setOffline(true);
  await page.context().setOffline(false);
  await reopened;
});

test("outside a page and without a URL, it can be constructed, and says what it lacks", async (t) => {
  const client = clientOf(t, undefined);
  client.subscribe("a");
  assert.match((await once(client, "error")).message, /`url` option/);
});
