import assert from "node:assert/strict";
import { test } from "node:test";

import { openPage, startParkd, token } from "./support.js";

test("the dashboard needs the secret, shows markup as text, and publishes", async (t) => {
  const parkd = await startParkd(t);
  const [page, outside] = [await openPage(t), []];
  page.on("request", (request) => request.url().startsWith(parkd.url) || outside.push(request.url()));
  const [channel, member] = ["presence-<img/src=x/onerror=alert(1)>", "<b>m</b>"];
  const stream = await fetch(`${parkd.url}/app/app-key/sse?channel=${encodeURIComponent(channel)}&auth_token=${token("presence-*", "--sub", member)}`);

  assert.equal((await page.goto(`${parkd.url}/dashboard`)).status(), 401);
  await page.fill("[name=secret]", "guess");
  await page.click("#login button");
  await page.waitForSelector("#status.failing");
  assert.ok(await page.isHidden("main"));
  await page.fill("[name=secret]", "app-secret");
  await page.click("#login button");

  await page.click("#channels button");
  await page.fill("[name=channel]", channel);
  await page.fill("[name=data]", "<script>alert(1)</script>");
  await page.click("#publish button");
  await Promise.all(["#events tr", "#members li", "#shards tr:nth-child(4)"].map((selector) => page.waitForSelector(selector)));
  assert.deepEqual((await page.locator("#events td").allTextContents()).slice(1), [channel, "message", "<script>alert(1)</script>"]);
  assert.deepEqual([await page.textContent("#members"), await page.locator("main :is(img, b, script)").count(), outside], [member, 0, []]);
  assert.ok(Number(await page.textContent("#connections output")) >= 2);
  await stream.body.cancel();
});

test("on a phone it pages through long names, keeps big numbers, and survives a reload", async (t) => {
  const parkd = await startParkd(t);
  const page = await openPage(t, { viewport: { width: 375, height: 700 } });
  const names = Array.from({ length: 60 }, (_, n) => `presence-${String(n).padStart(2, "0")}`.padEnd(200, "x"));
  const auth_token = token("presence-*", "--sub", "7", "--info", '{"name":"seven"}');
  const stream = await fetch(`${parkd.url}/app/app-key/sse`, { method: "POST", body: JSON.stringify({ channels: names, auth_token }) });
  const body = `{"channel":"${names[0]}","event":"e","data":{"n":1234567890123456789}}`;
  await fetch(`${parkd.url}/apps/app-id/events`, { method: "POST", body, headers: { Authorization: "Bearer app-secret" } });
  await page.goto(`${parkd.url}/dashboard`);
  await page.fill("[name=secret]", "app-secret");
  await page.click("#login button");
  await page.waitForSelector("#events tr");
  await page.reload();

  assert.equal(await page.textContent("#events td:last-child"), '{"n":1234567890123456789}');
  await page.click("#next");
  await page.waitForSelector(`#channels tr:first-child td:text-is("${names[50]}")`);
  await page.click("#channels button");
  assert.equal(await page.textContent("#members code"), '{"name":"seven"}');
  const overflowing = await page.evaluate(() => [...document.querySelectorAll("html, .card, .scroll")].filter((box) => box.scrollWidth > box.clientWidth).length);
  assert.equal(overflowing, 0);
  await page.click("#sign-out");
  await page.waitForSelector("#login");
  await stream.body.cancel();
});
