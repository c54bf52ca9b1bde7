// The npm package, as a project outside the checkout gets it.

import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { inRepository, temporaryFolder } from "./support.js";

const TYPED_USE = `
  import Echo from "laravel-echo";
  import Parkd, { type Channel, type Options } from "parkd";
  import { follow, resumable } from "parkd/pusher";
  import { useChannel } from "parkd/react";
  import WebSocket from "ws";

  const options: Options = { appKey: "key", WebSocket };
  const client: Parkd = new Parkd(options);
  new Parkd({ appKey: "key", WebSocket: globalThis.WebSocket });
  interface Events { said: { text: string }; "client-typing": boolean; "parkd:loaded": number }
  const room: Channel<Events, { name: string }> = client.hold<Events, { name: string }>("presence-a");
  room.on("said", ({ text }, { id }) => text.length + id.length).on("parkd:member_added", ({ info }) => info.name);
  room.on("parkd:loaded", (count) => count.toFixed()).publish("client-typing", true);
  // @ts-expect-error The channel has no such event.
  room.on("sayd", () => {});
  // @ts-expect-error The event has no such field.
  room.on("said", ({ txet }) => txet);
  // @ts-expect-error The member has no such field.
  room.members.get("7")?.age;
  // @ts-expect-error The client has no such event.
  client.on("gaps", () => {});
  // @ts-expect-error The event has no such field.
  useChannel<Events>(client, "a", { on: { said: ({ txet }) => txet } });
  // Code that was written for untyped channels still compiles.
  client.subscribe("a").on("e", (data, details) => data.anything + details?.id).on("parkd:gap", () => {});
  for (const name of ["gap", "error"] as const) client.on(name, (data) => data.channel.length + data.status.toFixed());
  class Logged extends Parkd {
    override subscribe(name: string, options?: Parameters<Parkd["hold"]>[1]): Channel { return super.subscribe(name, options); }
  }
  useChannel(new Logged(options), "a", { on: { e: (data) => data.anything } });

  const echo = new Echo({ broadcaster: "reverb", key: "key" });
  resumable(echo.connector.pusher);
  follow(echo.private("a").listen("E", () => {}), { load: async () => {} });
  follow(resumable(echo.connector.pusher).subscribe("a"), { cursor: "text" });`;

/** The code that a page has in these languages, without the scripts' tags and with the package's name. */
function snippetsOf(path, pattern) {
  const blocks = [...readFileSync(inRepository(path), "utf8").matchAll(/^```(\w+)\n(.*?)^```/gms)];
  const code = blocks.filter(([, language, text]) => pattern.test(`${language} ${text}`)).map(([, , text]) => text);
  assert.ok(code.length >= 3);
  return code.join("\n").replace(/<\/?script.*>$/gm, "").replace(/"http[^"]*parkd.mjs";/, '"parkd";');
}

test("the packed package", async (t) => {
  const cwd = temporaryFolder(t);
  execFileSync("npm", ["pack", "--silent", "--pack-destination", cwd], { cwd: inRepository("web") });
  execFileSync("npm", ["install", "--silent", "--offline", "--no-audit", "--prefix", cwd, "./parkd-0.1.0.tgz"], { cwd });
  const run = (script) => execFileSync("node", ["-e", script], { cwd, encoding: "utf8" }).trim();

  await t.test("loads both ways without React", () => {
    assert.equal(run('import("parkd").then((it) => console.log(it.default === require("parkd")))'), "true");
    assert.equal(run('import("parkd/dist/parkd.mjs").then((it) => console.log(new it.default({}).cursor === ""))'), "true");
    const plugIn = 'import("parkd/pusher").then((it) => console.log(Object.keys(it) + " " + Object.keys(require("parkd/pusher"))))';
    assert.equal(run(plugIn), "follow,resumable resumable,follow");
  });

  mkdirSync(join(cwd, "node_modules/@types"));
  for (const name of ["react", "react-dom", "ws", "pusher-js", "laravel-echo", "@types/react", "@types/ws"]) {
    symlinkSync(inRepository(`node_modules/${name}`), join(cwd, "node_modules", name));
  }

  await t.test("renders on a server", () => {
    const script = `const client = new (require("parkd"))({ appKey: "key" });
      const { useChannel, useMembers } = require("parkd/react");
      const Page = () => useChannel(client, "a").status + useMembers(client, "presence-a").length;
      console.log(require("react-dom/server").renderToString(require("react").createElement(Page)));`;
    assert.equal(run(script), "subscribing0");
  });

  const files = {
    "module.mts": TYPED_USE,
    "common.cts": `${TYPED_USE.replace(/.*\b(Echo|echo)\b.*/g, "")}\nimport Required = require("parkd");\nnew Required(options).disconnect();`,
    "readme.tsx": snippetsOf("web/README.md", /^tsx? /),
    "guide.mts": snippetsOf("docs/guide.md", /^(js|html) .*client\.subscribe/s),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  for (const [module, resolution] of [["nodenext", "nodenext"], ["preserve", "bundler"]]) {
    await t.test(`compiles with the manual's code in a strict ${resolution} project`, () => {
      const flags = ["--strict", "--noEmit", "--jsx", "react-jsx", "--target", "es2022", "--module", module, "--moduleResolution", resolution];
      const { status, stdout } = spawnSync(inRepository("node_modules/.bin/tsc"), [...flags, ...Object.keys(files)], { cwd, encoding: "utf8" });
      // Echo's own declarations name packages that are not installed.
      const errors = stdout.split("\n").filter((line) => /error TS/.test(line));
      assert.deepEqual(errors.filter((line) => !line.includes("laravel-echo/")), []);
      assert.equal(status, errors.length > 0 ? 2 : 0);
    });
  }
});
