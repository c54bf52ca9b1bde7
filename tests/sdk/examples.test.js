import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { test } from "node:test";

import { inRepository, launch, linesOf, listen, openPage, startParkd } from "./support.js";

test("the Python client rides out a cut connection", async (t) => {
  const parkd = await startParkd(t);
  const sockets = new Set();
  const relay = createServer((socket) => {
    const upstream = connect(parkd.port, "127.0.0.1");
    for (const end of [socket, upstream]) sockets.add(end.on("error", () => {}));
    socket.pipe(upstream).pipe(socket);
  });
  const args = [inRepository("examples/long_poll.py"), `http://127.0.0.1:${await listen(t, relay)}`, "app-key", "news"];
  const nextLine = linesOf(launch(t, inRepository(".venv/bin/python"), args, { env: {} }).stdout);
  assert.equal(await nextLine(), "ready");
  sockets.forEach((socket) => socket.destroy());
  for (const data of ["one", "two"]) await parkd.backend.trigger("news", "story", data);
  assert.deepEqual([await nextLine(), await nextLine()], ["story one", "story two"]);
});

for (const transport of ["ws", "sse", "poll"]) {
  test(`over ${transport}, a page that is reloaded twice ends with each of 5,000 words once`, async (t) => {
    const parkd = await startParkd(t, readFileSync(inRepository("examples/answer/parkd.toml"), "utf8"));
    const page = await openPage(t);
    const server = launch(t, inRepository(".venv/bin/python"), [inRepository("examples/answer/server.py"), parkd.url, "0"], { env: {}, stdio: ["ignore", "pipe", "ignore"] });
    await page.goto(`${(await linesOf(server.stdout)()).split(" ")[1]}?transports=${transport}`);
    await page.click("button");
    for (const word of ["word500 ", "word2000 "]) {
      await page.waitForFunction((wanted) => document.querySelector("p")?.textContent.includes(wanted), word);
      await page.reload();
    }
    await page.waitForSelector("output:text('Done.')");
    assert.equal(await page.textContent("p"), Array.from({ length: 5000 }, (_, n) => `word${n} `).join(""));
  });
}

test("the chat page shows history and new messages as text", async (t) => {
  const parkd = await startParkd(t, readFileSync(inRepository("examples/chat/parkd.toml"), "utf8"));
  const page = await openPage(t);
  for (const [index, text] of ["<b>hello</b>", "again"].entries()) {
    await page.goto(`file://${inRepository("examples/chat/index.html")}?server=${parkd.url}`);
    await page.fill("input", text);
    await page.click("button");
    await page.waitForSelector(`li:nth-child(${index + 1})`);
  }
  assert.deepEqual(await page.locator("li").allTextContents(), ["<b>hello</b>", "again"]);
});
