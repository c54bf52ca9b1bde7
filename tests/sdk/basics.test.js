import assert from "node:assert/strict";
import { test } from "node:test";

import { backendAt, next, startParkd, subscribed } from "./support.js";

test("a triggered event reaches public, private and native subscribers", async (t) => {
  const parkd = await startParkd(t);
  const client = await parkd.connect();
  const channels = [await subscribed(client, "news"), await subscribed(client, "private-desk")];
  const arrivals = Promise.all(channels.map((channel) => next(channel, "story")));

  await parkd.backend.trigger(["news", "private-desk"], "story", { title: "héllo" });
  assert.deepEqual(await arrivals, [{ title: "héllo" }, { title: "héllo" }]);
  const page = await (await fetch(`${parkd.url}/app/app-key/poll?channel=news&last=1`)).json();
  assert.equal(page.events[0].data, '{"title":"héllo"}');
});

test("the client's ping is answered", async (t) => {
  const client = await (await startParkd(t)).connect({ activityTimeout: 20 });
  assert.equal((await next(client.connection, "message")).event, "pusher:pong");
});

test("the wrong secret is refused on both sides", async (t) => {
  const parkd = await startParkd(t);
  const impostor = backendAt(parkd.port, { secret: "guess" });
  await assert.rejects(impostor.trigger("news", "story", {}), { status: 401 });

  const customHandler = ({ socketId, channelName }, done) => done(null, impostor.authorizeChannel(socketId, channelName));
  const client = await parkd.connect({ channelAuthorization: { customHandler } });
  assert.equal((await next(client.subscribe("private-desk"), "pusher:subscription_error")).status, 401);
});
