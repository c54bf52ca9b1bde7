// A page's own data, kept equal to a database through gaps, cuts and reloads, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { buildSync } from "esbuild";

import { NATIVE_TRANSPORTS } from "./native.js";
import { TRANSPORTS, api, clientOptions, inRepository, openPage, seededRandom, serve, startParkd, token } from "./support.js";

const CHANNEL = "private-counter";

function bundle(contents) {
  const alias = { parkd: inRepository("web/dist/parkd.mjs"), "parkd/react": inRepository("web/dist/parkd-react.mjs") };
  const stdin = { contents, loader: "jsx", resolveDir: inRepository("tests") };
  return buildSync({ stdin, alias, bundle: true, write: false, jsx: "automatic" }).outputFiles[0].text;
}

/** A site whose counter is slow to read. With `?rendered`, its page comes with the value and a cursor. */
async function startSite(t, parkd, script) {
  const site = { value: 0, loads: 0 };
  site.port = await serve(t, async ({ url }, body, response) => {
    if (url === "/script.js") return script;
    if (url === "/parkd/auth") return JSON.stringify({ token: token("p*", "--sub", "me", "--info", '{"name":"Me"}') });
    if (url.endsWith("/auth")) return JSON.stringify(parkd.backend.authorizeChannel(new URLSearchParams(body).get("socket_id"), CHANNEL));
    const rendered = url.endsWith("rendered") ? await api(parkd, "GET", `cursor?channel=${CHANNEL}`) : {};
    const { value } = site;
    if (url === "/counter") {
      const hasFailed = ++site.loads % 5 === 0;
      await sleep(150);
      return hasFailed ? "down" : String(value);
    }
    await sleep(30);
    response.setHeader("Content-Type", "text/html");
    const initial = JSON.stringify(rendered.cursor ? { ...rendered, value } : {});
    return `<!doctype html><main></main><script>initial = ${initial}</script><script src="/script.js"></script>`;
  });
  site.write = () => api(parkd, "POST", "events", { channel: CHANNEL, event: "changed", data: { value: ++site.value } });
  return site;
}

/** Each round ends with writes that race a load, and no later event could put the page right. */
async function checkCounter(t, parkd, script, seed) {
  const site = await startSite(t, parkd, script);
  const page = await openPage(t);
  const errors = [];
  page.on("pageerror", (error) => errors.push(error));
  const random = seededRandom(seed);
  const writeUntil = async (promise, extraWrites) => {
    let isDone = false;
    const done = promise.finally(() => (isDone = true));
    for (let left = extraWrites; !isDone || left-- > 0; await sleep(2)) await site.write();
    await done;
  };
  const forceGap = async () => {
    await page.evaluate(() => window.leave());
    await site.write();
    await api(parkd, "DELETE", `channels/${CHANNEL}/events`);
    await page.evaluate(() => window.comeBack());
  };
  const troubles = [
    () => page.goto(`http://127.0.0.1:${site.port}/`),
    forceGap,
    () => page.goto(`http://127.0.0.1:${site.port}/?rendered`),
    () => forceGap().then(() => sleep(100)).then(forceGap),
  ];
  for (const trouble of [...troubles, ...troubles]) {
    await writeUntil(trouble(), random(12));
    await page.waitForFunction((value) => window.isLive() && [...document.querySelectorAll("output")].map((each) => each.textContent).every((text) => text === value), String(site.value));
    // A slow load must not come in afterwards.
    await sleep(200);
    assert.deepEqual(new Set(await page.locator("output").allTextContents()), new Set([String(site.value)]));
  }
  assert.deepEqual(errors, []);
  return { page, site };
}

const PLAIN_PAGE = `
  const output = document.querySelector("main").appendChild(document.createElement("output"));
  const show = (value) => (output.textContent = value);
  const load = async () => show(await (await fetch("/counter")).json());
  show(initial.value);`;

for (const [seed, transport] of NATIVE_TRANSPORTS.entries()) {
  test(`over ${transport}, a page ends equal to the database`, async (t) => {
    const parkd = await startParkd(t);
    const script = bundle(`import Parkd from "parkd";
      ${PLAIN_PAGE}
      const client = new Parkd({ url: "${parkd.url}", appKey: "app-key", transports: ["${transport}"] });
      client.subscribe("${CHANNEL}", { load, cursor: initial.cursor }).on("changed", ({ value }) => show(value));
      Object.assign(window, { leave: () => client.disconnect(), comeBack: () => client.reconnect(), isLive: () => client.transport });`);
    await checkCounter(t, parkd, script, seed);
  });
}

for (const [seed, transport] of TRANSPORTS.entries()) {
  test(`with Echo over ${transport}, a page ends equal to the database`, async (t) => {
    const parkd = await startParkd(t);
    const script = bundle(`import Echo from "laravel-echo";
      import Pusher from "pusher-js";
      import { follow, resumable } from "${inRepository("web/dist/parkd-pusher.mjs")}";
      ${PLAIN_PAGE}
      const echo = new Echo({ broadcaster: "reverb", key: "app-key", Pusher, ...${JSON.stringify(clientOptions(parkd.port, transport))} });
      const pusher = resumable(echo.connector.pusher);
      const channel = echo.private("counter").listen(".changed", ({ value }) => show(value));
      follow(channel, { load, cursor: initial.cursor });
      Object.assign(window, { leave: () => pusher.disconnect(), comeBack: () => pusher.connect(), isLive: () => channel.subscription.subscribed });`);
    await checkCounter(t, parkd, script, seed);
  });
}

test("React components under StrictMode share channels, and end equal to the database", async (t) => {
  const parkd = await startParkd(t);
  const script = bundle(`import { Activity, StrictMode, useState } from "react";
    import { createRoot } from "react-dom/client";
    import Parkd from "parkd";
    import { useChannel, useMembers } from "parkd/react";
    const client = new Parkd({ url: "${parkd.url}", appKey: "app-key" });
    function Counter({ filter }) {
      const [value, setValue] = useState(initial.value);
      const load = async ({ signal }) => (await fetch("/counter", { signal })).json();
      const on = { "parkd:loaded": setValue, changed: (data) => setValue(data.value) };
      const { status } = useChannel(client, "${CHANNEL}", { load, cursor: initial.cursor, filter, on });
      return <output className={status}>{value}</output>;
    }
    function Room() {
      const members = useMembers(client, "presence-room");
      const [said, setSaid] = useState([]);
      const filter = { events: ["said"] };
      useChannel(client, "presence-room", { last: 5, filter, on: { said: (text) => setSaid((all) => [...all, text]) } });
      return <p>{members.map(({ info }) => info.name).join()}: {said.join()}</p>;
    }
    function App() {
      const [shown, setShown] = useState({ second: true, mode: "visible" });
      window.setShown = setShown;
      return <><Activity mode={shown.mode}><Counter filter={shown.filter} /><Room /></Activity>{shown.second && <Counter />}</>;
    }
    createRoot(document.querySelector("main")).render(<StrictMode><App /></StrictMode>);
    Object.assign(window, { leave: () => client.disconnect(), comeBack: () => client.reconnect(), isLive: () => document.querySelector("output.live") });`);
  const say = (data) => api(parkd, "POST", "events", { channel: "presence-room", event: "said", data });
  await say("one");
  const { page, site } = await checkCounter(t, parkd, script, 7);
  const other = await parkd.connect({ user: { id: "other", user_info: { name: "Other" } } });
  other.subscribe("presence-room");
  await page.waitForSelector("p:text-is('Me,Other: one')");

  await page.evaluate(() => window.setShown({ second: false, mode: "visible" }));
  await page.waitForFunction(() => document.querySelectorAll("output").length === 1);
  await site.write();
  await page.waitForSelector(`output:text-is('${site.value}')`);

  // A hidden component keeps its data and has no effects. It goes on from where it stopped.
  await page.evaluate(() => window.setShown({ second: false, mode: "hidden" }));
  await page.waitForSelector("output", { state: "hidden" });
  const { loads } = site;
  await Promise.all([site.write(), say("two")]);
  await page.evaluate(() => window.setShown({ second: false, mode: "visible" }));
  await page.waitForSelector(`output:text-is('${site.value}')`);
  await page.waitForSelector("p:has-text(': one,two')");
  assert.equal(site.loads, loads);

  // With another filter the page's data is no longer the one that came with the cursor.
  await page.goto(`http://127.0.0.1:${site.port}/?rendered`);
  await page.waitForSelector("output.live");
  site.value = -1;
  await page.evaluate(() => window.setShown({ second: false, mode: "visible", filter: { events: ["changed"] } }));
  await page.waitForSelector("output:text-is('-1')");
});
