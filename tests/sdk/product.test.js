import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";

import WebSocket from "ws";

import { NATIVE_TRANSPORTS, clientOf, once } from "./native.js";
import { api, app, eventually, next, serve, startParkd, subscribed, token } from "./support.js";

const SUCCEEDED = "parkd:subscription_succeeded";

function signToken(claims) {
  const signed = [{ alg: "HS256" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${createHmac("sha256", "app-secret").update(signed).digest("base64url")}`;
}

function publish(parkd, channel, data, tags) {
  return api(parkd, "POST", "events", { channel, event: "e", data, tags });
}

for (const transport of NATIVE_TRANSPORTS) {
  const transports = [transport];

  test(`${transport}: each channel has its own last and filter, and says when history fell short`, async (t) => {
    const parkd = await startParkd(t, app('[[apps.channels]]\nprefix = "short"\nhistory.events = 2'));
    const ids = [];
    for (let n = 0; n < 4; n++) for (const name of ["short", "long"]) ids.push((await publish(parkd, name, n, { odd: n % 2 })).id);
    const client = clientOf(t, parkd.url, { transports });
    const seen = [];
    client.on("truncated", (report) => seen.push(report));
    client.subscribe("long", { last: 9, filter: { key: "odd", cmp: "eq", val: "1" } }).on("e", (data, { id, tags }) => seen.push([data, id, tags]));
    await once(client, "connected");
    client.subscribe("short", { last: 9 }).on("e", (data) => seen.push(data));
    await eventually(() => seen.length === 5);
    assert.deepEqual(seen, [[1, ids[3], { odd: "1" }], [3, ids[7], { odd: "1" }], { channel: "short" }, 2, 3]);
  });

  test(`${transport}: a saved cursor also serves a channel that is subscribed later, and its members`, async (t) => {
    const parkd = await startParkd(t);
    const options = { transports, getToken: () => token("presence-*", "--sub", "me") };
    const first = clientOf(t, parkd.url, options);
    await Promise.all(["a", "presence-b"].map((name) => once(first.subscribe(name), SUCCEEDED)));
    await Promise.all([once(first.subscribe("presence-b"), "e"), publish(parkd, "presence-b", "seen")]);
    first.disconnect();
    await publish(parkd, "presence-b", "missed");
    const second = clientOf(t, parkd.url, { ...options, cursor: first.cursor });
    second.subscribe("a");
    await once(second, "connected");
    const room = second.subscribe("presence-b", { last: 9 });
    assert.deepEqual(await Promise.all([once(room, "e"), once(room, SUCCEEDED)]), ["missed", { count: 1, members: [{ id: "me", info: null }] }]);
  });

  test(`${transport}: a saved cursor outlasts a failing token, a remount, and a save on subscribing`, async (t) => {
    const parkd = await startParkd(t);
    const getToken = () => token("private-*");
    const first = clientOf(t, parkd.url, { transports, getToken });
    first.subscribe("a");
    await once(first, "connected");
    let cursor = await new Promise((resolve) => first.subscribe("private-b~").on(SUCCEEDED, () => resolve(first.cursor)));
    for (const name of ["a", "private-b~"]) await publish(parkd, name, "missed");

    const second = clientOf(t, parkd.url, { transports, cursor, getToken: () => Promise.reject(new Error("down")) });
    second.subscribe("private-b~");
    cursor = await new Promise((resolve) => second.subscribe("a").on("e", () => resolve(second.cursor)));

    const third = clientOf(t, parkd.url, { transports, cursor, getToken });
    third.subscribe("private-b~");
    third.unsubscribe("private-b~");
    assert.equal(await once(third.subscribe("private-b~"), "e"), "missed");
  });

  test(`${transport}: a cursor that is saved in the middle of a catch-up leads to the rest`, async (t) => {
    const parkd = await startParkd(t);
    for (let n = 0; n < 10; n++) await publish(parkd, "ab"[n % 2], n);
    const seen = [];
    const follow = (client, note) => ["a", "b"].forEach((name) => client.subscribe(name, { last: 9 }).on("e", note));
    const first = clientOf(t, parkd.url, { transports });
    const cursor = await new Promise((resolve) => follow(first, (n) => n === 2 && resolve(first.cursor)));
    follow(clientOf(t, parkd.url, { transports, cursor }), (n) => seen.push(n));
    await eventually(() => seen.includes(8) && seen.includes(9));
    assert.deepEqual(seen.sort(), [3, 4, 5, 6, 7, 8, 9]);
  });

  test(`${transport}: a channel whose renewal was refused catches up when the user has signed in again`, async (t) => {
    const parkd = await startParkd(t);
    const tokens = [token("private-a", "--ttl", "2s"), "", token("private-a")];
    const client = clientOf(t, parkd.url, { transports, getToken: () => tokens.shift() });
    const [open, guarded, seen] = [client.subscribe("b"), client.subscribe("private-a"), []];
    guarded.on("e", (n) => seen.push(n));
    await once(guarded, SUCCEEDED);
    await Promise.all([publish(parkd, "private-a", 0), once(guarded, "parkd:subscription_error")]);
    await publish(parkd, "private-a", 1);
    await Promise.all([publish(parkd, "b", "moves the others on"), once(open, "e")]);
    client.reconnect();
    await publish(parkd, "private-a", 2);
    await eventually(() => seen.includes(2));
    assert.deepEqual(seen, [0, 1, 2]);
  });

  test(`${transport}: a bad token or a full room is an error of its channel, and the others go on`, async (t) => {
    const parkd = await startParkd(t, app("quotas.members = 1"));
    await subscribed(await parkd.connect({ user: { id: "them" } }), "presence-full");
    const cases = [
      ["private-a", `${token("private-a")}x`, 401, /not a JWT|not signed/],
      ["private-a", signToken({ channels: ["private-a"] }), 401, /`exp`/],
      ["private-a", signToken({ channels: "private-a", exp: 4e9 }), 401, /list of strings/],
      ["private-a", "<html>", 401, /not a JWT/],
      ["presence-full", token("presence-*", "--sub", "me"), 429, /quota of 1/],
    ];
    for (const [name, text, status, message] of cases) {
      const client = clientOf(t, parkd.url, { transports, getToken: () => text });
      const open = client.subscribe("b");
      const [error] = await Promise.all([once(client.subscribe(name), "parkd:subscription_error"), once(open, SUCCEEDED)]);
      assert.equal(error.status, status);
      assert.match(error.message, message);
      await Promise.all([publish(parkd, "b", 1), once(open, "e")]);
      client.disconnect();
    }
  });

  test(`${transport}: a backend's cursor is where a channel begins, and one for another channel is a gap`, async (t) => {
    const parkd = await startParkd(t);
    await publish(parkd, "a", "rendered");
    const { cursor } = await api(parkd, "GET", "cursor?channel=a");
    await publish(parkd, "a", "in between");
    const client = clientOf(t, parkd.url, { transports });
    const [a, b] = ["a", "b"].map((name) => client.subscribe(name, { cursor }));
    a.on("parkd:gap", assert.fail);
    assert.deepEqual(await Promise.all([once(a, "e"), once(b, "parkd:gap")]), ["in between", undefined]);
  });

  test(`${transport}: a bad filter fails alone, and a channel taken again in a listener starts afresh`, async (t) => {
    const parkd = await startParkd(t);
    for (const n of [1, 2, 3]) await publish(parkd, "a", n);
    const client = clientOf(t, parkd.url, { transports });
    const seen = [];
    client.subscribe("a", { last: 9 }).on("e", () => {
      client.unsubscribe("a");
      client.subscribe("a", { last: 9 }).on("e", (data) => seen.push(data));
    });
    assert.equal((await once(client.subscribe("b", { filter: { cmp: "equals" } }), "parkd:subscription_error")).status, 400);
    await eventually(() => seen.length >= 3);
    assert.deepEqual(seen, [1, 2, 3]);
  });

  test(`${transport}: client events go to Pusher clients and back, and not to their sender`, async (t) => {
    const hooks = [];
    const endpoint = await serve(t, (_, body) => void hooks.push(...JSON.parse(body).events));
    const rules = `[[apps.channels]]\nprefix = "presence-open"\nclient_events = true\n[[apps.webhooks]]\nurl = "http://127.0.0.1:${endpoint}"\nevents = ["client_event"]`;
    const parkd = await startParkd(t, app(`rates.client_events = "2/h"\n${rules}`));
    const theirs = await subscribed(await parkd.connect({ user: { id: "them" } }), "presence-open");
    const client = clientOf(t, parkd.url, { transports, getToken: () => token("presence-*", "--sub", "me") });
    const [open, closed] = ["presence-open", "presence-closed"].map((name) => client.subscribe(name));
    const seen = [];
    open.onAll((name, data, { sender }) => seen.push([name, data, sender]));
    await once(client, "connected");

    assert.deepEqual((await Promise.all([next(theirs, "client-hi"), open.publish("client-hi", { n: 1 })]))[0], { n: 1 });
    theirs.trigger("client-back", { n: 2 });
    await eventually(() => seen.length > 0 && hooks.length === 2);
    assert.deepEqual(seen, [["client-back", { n: 2 }, "them"]]);
    assert.deepEqual(hooks.map(({ user_id }) => user_id).sort(), ["me", "them"]);
    await assert.rejects(closed.publish("client-hi"), { status: 403 });
    await assert.rejects(open.publish("hi"), { status: 400 });
    await open.publish("client-hi");
    await assert.rejects(open.publish("client-hi"), { status: 429 });
  });

  test(`${transport}: a user who is turned out asks for a new token, and loses nothing if it gets one`, async (t) => {
    const parkd = await startParkd(t);
    let asked = 0;
    const getToken = () => token(++asked < 3 ? "private-*" : "other", "--sub", "7");
    const client = clientOf(t, parkd.url, { transports, getToken });
    const channel = client.subscribe("private-a");
    await once(client, "connected");
    const [data, refused] = [once(channel, "e"), once(channel, "parkd:subscription_error")];
    await api(parkd, "POST", "users/7/terminate_connections");
    await eventually(() => asked === 2);
    await publish(parkd, "private-a", "kept");
    assert.equal(await data, "kept");
    await eventually(() => client.transport);
    await api(parkd, "POST", "users/7/terminate_connections");
    assert.deepEqual([(await refused).status, asked], [403, 3]);
  });
}

test("one WebSocket outlasts changes of channels, a refusal and its token, which stays out of the URL", async (t) => {
  const parkd = await startParkd(t, app("quotas.members = 1"));
  await subscribed(await parkd.connect({ user: { id: "them" } }), "presence-full");
  const urls = [];
  class Counted extends WebSocket {
    constructor(url) {
      super(url);
      urls.push(url);
    }
  }
  let asked = 0;
  const client = clientOf(t, parkd.url, { WebSocket: Counted, getToken: () => (asked++, token("p*", "--sub", "me", "--ttl", "6s")) });
  client.subscribe("a");
  await once(client, "connected");
  const [kept, full] = [client.subscribe("private-b"), client.subscribe("presence-full")];
  client.unsubscribe("a");
  assert.match((await once(full, "parkd:subscription_error")).message, /quota of 1/);
  await eventually(() => asked === 3);
  assert.equal((await Promise.all([once(kept, "e"), publish(parkd, "private-b", 1)]))[0], 1);
  assert.deepEqual(urls, [`ws://127.0.0.1:${parkd.port}/app/app-key/ws`]);
  assert.equal((await api(parkd, "GET", "channels/a")).occupied, false);
});

test("clearing a history gives older cursors a gap, and subscribers that are up to date none", async (t) => {
  const parkd = await startParkd(t);
  const poll = async (query) => (await fetch(`${parkd.url}/app/app-key/poll?channel=cache-a&wait=0&${query}`)).json();
  const { cursor } = await poll("");
  const client = clientOf(t, parkd.url);
  const seen = [];
  client.on("gap", () => seen.push("gap")).subscribe("cache-a").on("e", (data) => seen.push(data));
  await once(client, "connected");
  await publish(parkd, "cache-a", "abuse");
  for (const name of ["cache-a", "never-used"]) await api(parkd, "DELETE", `channels/${name}/events`);
  assert.equal((await api(parkd, "GET", "channels/cache-a?info=cache")).cache, null);
  await publish(parkd, "cache-a", "later");
  await eventually(() => seen.length === 2);
  const page = await poll(`cursor=${cursor}`);
  assert.deepEqual([seen, page.gaps, page.events.map(({ data }) => data)], [["abuse", "later"], ["cache-a"], ["later"]]);
});

test("a channel that does not announce members still lists and counts them", async (t) => {
  const parkd = await startParkd(t, app('[[apps.channels]]\nprefix = "presence-"\nannounce_members = false'));
  const join = (sub) => clientOf(t, parkd.url, { transports: ["poll"], getToken: () => token("presence-*", "--sub", sub) }).subscribe("presence-hall");
  const first = join("1");
  await once(first, SUCCEEDED);
  assert.equal((await once(join("2"), SUCCEEDED)).count, 2);
  await Promise.all([once(first, "e"), publish(parkd, "presence-hall", 1)]);
  assert.deepEqual([[...first.members.keys()], (await api(parkd, "GET", "channels/presence-hall")).user_count], [["1"], 2]);
});

test("a channel lasts until its last hold is released, or until it is unsubscribed", async (t) => {
  const parkd = await startParkd(t);
  const client = clientOf(t, parkd.url);
  const [first, second] = [client.hold("a"), client.hold("a")];
  first.on("e", assert.fail);
  await once(client, "connected");
  first.release();
  first.release();
  await Promise.all([publish(parkd, "a", 1), once(second, "e")]);
  assert.throws(() => client.hold("a", { filter: { events: ["e"] } }), /another filter/);
  await Promise.all([once(second, "parkd:unsubscribed"), client.unsubscribe("a")]);
  await eventually(async () => !(await api(parkd, "GET", "channels/a")).occupied);
});

test("more events than can be held during a load are a gap, and start it again", async (t) => {
  const parkd = await startParkd(t, "history.events = 20000");
  const client = clientOf(t, parkd.url);
  const seen = [];
  const load = ({ signal }) => (seen.push("load"), seen.length === 1 && new Promise((resolve) => signal.addEventListener("abort", resolve)));
  const channel = client.subscribe("a", { load }).on("parkd:gap", () => seen.push("gap"));
  await once(client, "connected");
  const batch = Array.from({ length: 1000 }, () => ({ channel: "a", event: "dropped", data: 0 }));
  channel.onAll((name) => seen.push(name));
  for (let n = 0; n < 10; n++) await api(parkd, "POST", "events/batch", { batch });
  await Promise.all([publish(parkd, "a", 1), once(channel, "e")]);
  assert.deepEqual(seen, ["load", "gap", "load", "e"]);
});

test("Pusher's SDK fetches one cursor for several channels", async (t) => {
  const parkd = await startParkd(t);
  const { cursor } = await (await parkd.backend.get({ path: "/cursor", params: { channel: ["a", "b"] } })).json();
  await publish(parkd, "b", 1);
  const channel = clientOf(t, parkd.url).subscribe("b", { cursor }).on("parkd:gap", assert.fail);
  assert.equal(await once(channel, "e"), 1);
});

test("a channel whose room was full gets in when there is a place", async (t) => {
  const parkd = await startParkd(t, app("quotas.members = 1"));
  const other = await parkd.connect({ user: { id: "them" } });
  await subscribed(other, "presence-a");
  const room = clientOf(t, parkd.url, { getToken: () => token("presence-a", "--sub", "me") }).subscribe("presence-a");
  await once(room, "parkd:subscription_error");
  other.disconnect();
  assert.equal((await once(room, SUCCEEDED)).members[0].id, "me");
});

test("a hold for the members leaves a saved position to the first hold that takes events", async (t) => {
  const parkd = await startParkd(t);
  const getToken = () => token("presence-a");
  const { cursor } = await api(parkd, "GET", "cursor?channel=presence-a");
  await publish(parkd, "presence-a", "missed");
  const client = clientOf(t, parkd.url, { getToken, cursor });
  client.hold("presence-a", { membersOnly: true });
  await once(client, "connected");
  assert.deepEqual([client.cursor, await once(client.hold("presence-a"), "e")], [cursor, "missed"]);
});

test("a hold that takes the place of the last one misses nothing", async (t) => {
  const parkd = await startParkd(t);
  for (const n of [1, 2]) await publish(parkd, "a", n);
  const client = clientOf(t, parkd.url);
  const first = client.hold("a", { last: 2 });
  const second = new Promise((resolve) => first.on("e", () => (first.release(), client.hold("a").on("e", resolve))));
  assert.equal(await second, 2);
});

test("channels that are left behind together share their cursor, when saved and when sent", async (t) => {
  const parkd = await startParkd(t, 'limits.body = "20KiB"');
  const tokens = [token("private-*"), "", token("private-*")];
  const first = clientOf(t, parkd.url, { getToken: () => tokens.shift() });
  const subscribeAll = (client) => Array.from({ length: 100 }, (_, n) => client.subscribe(n < 51 ? `a${n}` : `private-${n}`));
  const channels = subscribeAll(first);
  await once(first, "connected");
  first.reconnect();
  await once(channels[99], "parkd:subscription_error");
  await Promise.all([once(channels[0], "e"), publish(parkd, "a0", 0), publish(parkd, "private-99", "missed")]);
  assert.ok(first.cursor.length < 6000);
  const second = clientOf(t, parkd.url, { cursor: first.cursor, getToken: () => tokens[0] }).on("gap", assert.fail);
  assert.equal(await once(subscribeAll(second)[99], "e"), "missed");
});
