import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { test } from "node:test";

import { app, eventually, inRepository, next, serve, startParkd, subscribed, temporaryFolder } from "./support.js";

test("the Node validator accepts a webhook that came over HTTPS", async (t) => {
  const folder = temporaryFolder(t);
  const [key, cert] = [join(folder, "key.pem"), join(folder, "cert.pem")];
  const subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"];
  execFileSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", cert, ...subject], { stdio: "ignore" });
  const [requests, tls] = [[], { key: readFileSync(key), cert: readFileSync(cert) }];
  const port = await serve(t, ({ headers }, rawBody) => void requests.push({ headers, rawBody }), (handle) => createServer(tls, handle));
  const hook = `[[apps.webhooks]]\nurl = "https://127.0.0.1:${port}/"\nheaders = { X-Team = "blue" }`;
  const parkd = await startParkd(t, app(hook), { env: { SSL_CERT_FILE: cert } });

  await subscribed(await parkd.connect(), "news");
  await eventually(() => requests.length > 0);
  const webhook = parkd.backend.webhook(requests[0]);
  assert.ok(webhook.isValid());
  assert.deepEqual([webhook.getEvents(), requests[0].headers["x-team"]], [[{ name: "channel_occupied", channel: "news" }], "blue"]);
});

test("the Python SDK triggers, queries, signs, validates and terminates", async (t) => {
  const requests = [];
  const port = await serve(t, ({ headers }, body) => void requests.push([headers["x-pusher-key"], headers["x-pusher-signature"], body]));
  const parkd = await startParkd(t, app(`[[apps.webhooks]]\nurl = "http://127.0.0.1:${port}/"`, "42"));
  const python = (method, ...args) => {
    const call = [inRepository("tests/sdk/call_pusher.py"), parkd.backendPort, method, JSON.stringify(args)];
    return JSON.parse(execFileSync(inRepository(".venv/bin/python"), call));
  };
  const customHandler = ({ socketId, channelName }, done) => done(null, python("authenticate", channelName, socketId, { user_id: 7 }));
  const client = await parkd.connect({ user: { id: "7" }, channelAuthorization: { customHandler } });
  client.signin();
  const room = await subscribed(client, "presence-room");

  const arrivals = [next(room, "one"), next(room, "two")];
  assert.deepEqual(python("trigger", "presence-room", "one", { text: "é" }), {});
  python("trigger_batch", [{ channel: "presence-room", name: "two", data: [2] }]);
  assert.deepEqual(await Promise.all(arrivals), [{ text: "é" }, [2]]);
  assert.deepEqual(python("channels_info", "presence-", ["user_count"]), { channels: { "presence-room": { user_count: 1 } } });
  assert.deepEqual(python("channel_info", "presence-room", ["user_count", "subscription_count"]), { occupied: true, user_count: 1, subscription_count: 1 });
  assert.deepEqual(python("users_info", "presence-room"), { users: [{ id: "7" }] });

  await eventually(() => requests.length > 0);
  assert.equal(python("validate_webhook", ...requests[0]).events[0].name, "channel_occupied");
  const ended = next(client.connection, "disconnected");
  python("terminate_user_connections", "7");
  await ended;
});
