import assert from "node:assert/strict";
import { test } from "node:test";

import { TRANSPORTS, app, eventually, next, startParkd, subscribed } from "./support.js";

for (const transport of TRANSPORTS) {
  test(`${transport}: presence, client events and the channel queries`, async (t) => {
    const parkd = await startParkd(t, app("client_events = true"));
    const first = await subscribed(await parkd.connect({ transport, user: { id: 1, user_info: { n: "é" } } }), "presence-room");
    const [added, removed, typed] = ["pusher:member_added", "pusher:member_removed", "client-typing"].map((name) => next(first, name));
    const other = await parkd.connect({ transport, user: { id: "two", user_info: true } });
    const second = await subscribed(other, "presence-room");
    assert.deepEqual([second.members.count, second.members.get(1).info], [2, { n: "é" }]);
    assert.deepEqual(await added, { id: "two", info: true });

    second.trigger("client-typing", { on: true });
    assert.deepEqual(await typed, { on: true });
    const response = await parkd.backend.get({ path: "/channels", params: { filter_by_prefix: "presence-", info: "user_count" } });
    assert.deepEqual(await response.json(), { channels: { "presence-room": { user_count: 2 } } });
    other.disconnect();
    assert.equal((await removed).id, "two");
  });

  test(`${transport}: encrypted and cache channels, and subscription counts`, async (t) => {
    const parkd = await startParkd(t, app("subscription_count = true"));
    const client = await parkd.connect({ transport });
    const secret = next(await subscribed(client, "private-encrypted-a"), "e");
    await parkd.backend.triggerBatch([
      { channel: "private-encrypted-a", name: "e", data: { pin: 1 } },
      { channel: "cache-full", name: "e", data: "kept" },
    ]);
    assert.deepEqual(await secret, { pin: 1 });
    assert.equal(await next(client.subscribe("cache-full"), "e"), "kept");
    await next(client.subscribe("cache-empty"), "pusher:cache_miss");
    assert.deepEqual(await next(client.subscribe("counted"), "pusher:subscription_count"), { subscription_count: 1 });
  });

  test(`${transport}: sign-in, watchlist, server-to-user and terminate`, async (t) => {
    const parkd = await startParkd(t);
    const watcher = await parkd.connect({ transport, user: { id: "w", watchlist: ["u"] } });
    watcher.signin();
    assert.deepEqual((await next(watcher.user.watchlist, "offline")).user_ids, ["u"]);
    const user = await parkd.connect({ transport, user: { id: "u" } });
    user.signin();
    await next(watcher.user.watchlist, "online");
    await eventually(() => user.user.serverToUserChannel?.subscribed);

    const arrival = next(user.user, "note");
    await parkd.backend.sendToUser("u", "note", { n: 1 });
    assert.deepEqual(await arrival, { n: 1 });
    const ends = [next(user.connection, "disconnected"), next(watcher.user.watchlist, "offline")];
    await parkd.backend.terminateUserConnections("u");
    await Promise.all(ends);
  });

  test(`${transport}: 2 MB of numbered events arrive whole and in order on one socket id`, async (t) => {
    const parkd = await startParkd(t);
    const client = await parkd.connect({ transport });
    const [socketId, received, filler] = [client.connection.socket_id, [], "x".repeat(1000) + "é😀"];
    (await subscribed(client, "bulk")).bind("e", (data) => received.push(data));
    const sent = Array.from({ length: 2100 }, (_, n) => ({ n, filler }));
    for (let at = 0; at < sent.length; at += 10) {
      await parkd.backend.triggerBatch(sent.slice(at, at + 10).map((data) => ({ channel: "bulk", name: "e", data })));
    }
    await eventually(() => received.at(-1)?.n === sent.length - 1);
    assert.deepEqual(received, sent);
    assert.equal(client.connection.socket_id, socketId);
  });
}
