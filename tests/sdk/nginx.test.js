import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { NATIVE_TRANSPORTS, clientOf, once as onceOn } from "./native.js";
import { BINARY, eventually, freePort, launch, linesOf, startParkd, temporaryFolder, token } from "./support.js";

/** With nginx's defaults, which include HTTP/1.0 to the upstream and buffering. */
async function startNginx(t, upstream, directives = "") {
  const [folder, port] = [temporaryFolder(t), await freePort()];
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`).join("");
  const server = `listen 127.0.0.1:${port}; location = /nginx { return 204; } location / { proxy_pass http://127.0.0.1:${upstream}; }`;
  const http = `access_log off; ${temporary} ${directives} server { ${server} }`;
  writeFileSync(join(folder, "nginx.conf"), `daemon off; master_process off; pid nginx.pid; events {} http { ${http} }`);
  launch(t, "/usr/sbin/nginx", ["-p", folder, "-c", "nginx.conf", "-e", "error.log"]);
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(`${url}/nginx`).catch(() => false));
  return url;
}

test("long polls resume through nginx with gzip on", async (t) => {
  const parkd = await startParkd(t, '[[mounts]]\npreset = "push-stream"\n[[mounts]]\npreset = "golongpoll"');
  const url = await startNginx(t, parkd.port, "gzip on; gzip_types *; gzip_min_length 1; gzip_proxied any;");
  let [native, raw] = [await fetch(`${url}/app/app-key/poll?channel=a&wait=0`), await fetch(`${url}/poll/a/b`)];
  let cursor = "since_time=0";
  for (const data of ["one", "two", "three"]) {
    const resume = ({ headers }) => ({ headers: { "If-None-Match": headers.get("etag"), "If-Modified-Since": headers.get("last-modified") ?? "" } });
    const polls = [fetch(`${url}/app/app-key/poll?channel=a`, resume(native)), fetch(`${url}/lp/a/b`, resume(raw)), fetch(`${url}/events?timeout=30&category=a&${cursor}`)];
    await parkd.backend.trigger("a", "e", data);
    const responses = await Promise.all(polls);
    assert.deepEqual(responses.map((response) => response.headers.get("content-encoding")), ["gzip", "gzip", "gzip"]);
    [native, raw] = responses;
    const [{ events }, body, { events: [event] }] = [await native.json(), await raw.text(), await responses[2].json()];
    assert.deepEqual([events.map((each) => each.data), body, event.data], [[data], data, data]);
    cursor = `since_time=${event.timestamp}&last_id=${event.id}`;
  }
});

test("the probe finds nginx's timeout, and logs why each hold ended", async (t) => {
  const probe = launch(t, BINARY, ["probe", "--listen", "127.0.0.1:0"], { stdio: ["ignore", "pipe", "pipe"] });
  const port = (await linesOf(probe.stdout)()).match(/:(\d+)$/)[1];
  const url = await startNginx(t, port, "proxy_read_timeout 2s;");
  const client = launch(t, BINARY, ["probe", "--against", `${url}/health`, "--max", "20s"], { env: {} });
  const [output, [status]] = await Promise.all([text(client.stdout), once(client, "exit")]);
  assert.match(output, /status 504.*Use wait=1\.\n$/s);
  assert.equal(status, 0);
  probe.kill();
  assert.match(await text(probe.stderr), /\[1\] ended after .*the client closed.*the hold was over/s);
});

for (const transport of NATIVE_TRANSPORTS) {
  test(`100 private channels of 200 bytes work over ${transport} through nginx's default limits`, async (t) => {
    const parkd = await startParkd(t);
    const upgrade = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;";
    const url = await startNginx(t, parkd.port, transport === "ws" ? upgrade : "");
    const client = clientOf(t, url, { transports: [transport], getToken: (channels) => token(...channels, "--sub", "me") });
    const names = Array.from({ length: 100 }, (_, n) => `private-${n}-`.padEnd(200, "x"));
    const received = Promise.all(names.map((name) => onceOn(client.subscribe(name), "e")));
    assert.deepEqual(await onceOn(client, "connected"), { transport });
    const body = JSON.stringify({ channels: names, event: "e", data: 1 });
    await fetch(`${parkd.url}/apps/app-id/events`, { method: "POST", body, headers: { Authorization: "Bearer app-secret" } });
    assert.deepEqual(await received, names.map(() => 1));
  });
}
