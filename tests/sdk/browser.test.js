import assert from "node:assert/strict";
import { test } from "node:test";

import { TRANSPORTS, app, clientOptions, inRepository, openPage, serve, startParkd } from "./support.js";

test("pusher-js works across origins in Chromium", async (t) => {
  const parkd = await startParkd(t, app('allowed_origins = ["127.0.0.1"]'));
  const site = await serve(t, (request, body) => {
    const form = new URLSearchParams(body);
    if (request.url !== "/pusher/auth") return "<!doctype html>";
    return JSON.stringify(parkd.backend.authorizeChannel(form.get("socket_id"), form.get("channel_name")));
  });
  const page = await openPage(t);

  for (const transport of TRANSPORTS) {
    await t.test(transport, async () => {
      await page.goto(`http://127.0.0.1:${site}/`);
      await page.addScriptTag({ path: inRepository("node_modules/pusher-js/dist/web/pusher.js") });
      const socketId = await page.evaluate(async (options) => {
        window.received = [];
        window.client = new window.Pusher("app-key", options);
        const channel = window.client.subscribe("private-bulk").bind("e", ({ n, filler }) => window.received.push([n, filler.length]));
        await new Promise((resolve) => channel.bind("pusher:subscription_succeeded", resolve));
        return window.client.connection.socket_id;
      }, clientOptions(parkd.port, transport));

      const filler = "é😀".padEnd(7000, "x");
      for (let n = 0; n < 300; n++) await parkd.backend.trigger("private-bulk", "e", { n, filler });
      await page.waitForFunction(() => window.received.at(-1)?.[0] === 299);
      const seen = await page.evaluate(() => [window.client.connection.socket_id, window.received]);
      assert.deepEqual(seen, [socketId, Array.from({ length: 300 }, (_, n) => [n, 7000])]);
    });
  }
});
