import assert from "node:assert/strict";
import { test } from "node:test";

import Echo from "laravel-echo";

import { Pusher, app, authorizers, clientOptions, startParkd } from "./support.js";

function called(register) {
  return new Promise((resolve) => register(resolve));
}

for (const broadcaster of ["pusher", "reverb"]) {
  test(`Laravel Echo, as ${broadcaster}: listen, join, whisper and toOthers`, async (t) => {
    const parkd = await startParkd(t, app("client_events = true"));
    const [first, second] = [1, 2].map((id) => {
      const options = { ...clientOptions(parkd.port), ...authorizers(parkd.backend, { id, user_info: { id } }) };
      const echo = new Echo({ broadcaster, key: "app-key", Pusher, withoutInterceptors: true, ...options });
      t.after(() => echo.disconnect());
      return echo;
    });
    const room = first.join("room");
    assert.deepEqual(await called((done) => room.here(done)), [{ id: 1 }]);
    const [joining, whispered] = [called((done) => room.joining(done)), called((done) => room.listenForWhisper("typing", done))];
    await called((done) => second.join("room").here(done));
    second.join("room").whisper("typing", { on: true });
    assert.deepEqual([await joining, await whispered], [{ id: 2 }, { on: true }]);

    const orders = first.private("App.Models.User.1");
    await called((done) => orders.subscribed(done));
    const shipped = called((done) => orders.listen("Shipped", done));
    await parkd.backend.trigger("private-App.Models.User.1", "App\\Events\\Shipped", { n: 1 }, { socket_id: first.socketId() });
    await parkd.backend.trigger("private-App.Models.User.1", "App\\Events\\Shipped", { n: 2 });
    assert.deepEqual(await shipped, { n: 2 });
  });
}
