import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { eventually, freePort, inRepository, launch, next, startParkd, subscribed, temporaryFolder } from "./support.js";

function sample(name) {
  return readFileSync(inRepository(`tuning/${name}`), "utf8");
}

const PROXIES = {
  "haproxy.cfg": (text, file) => (writeFileSync(file, text.replace(/maxconn \d+/g, "maxconn 100")), ["/usr/sbin/haproxy", ["-db", "-f", file]]),
  "nginx.conf": (text, file, folder) => {
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`).join("");
    writeFileSync(file, `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${temporary} ${text} }`);
    return ["/usr/sbin/nginx", ["-p", folder, "-c", file, "-e", "error.log"]];
  },
};

for (const [name, prepare] of Object.entries(PROXIES)) {
  test(`${name} carries every transport`, async (t) => {
    const [parkd, port, folder] = [await startParkd(t), await freePort(), temporaryFolder(t)];
    const text = sample(name).replaceAll(":6001", `:${parkd.port}`).replace(/(listen |bind :)80\b/, (_, word) => `${word.replace(":", "")}127.0.0.1:${port}`);
    launch(t, ...prepare(text, join(folder, name), folder));
    await eventually(() => fetch(`http://127.0.0.1:${port}/ready`).then(({ ok }) => ok, () => false));
    for (const transport of ["ws", "xhr_streaming", "xhr_polling"]) {
      const arrival = next(await subscribed(await parkd.connect({ transport, wsPort: port, httpPort: port }), "a"), "e");
      await parkd.backend.trigger("a", "e", transport);
      assert.equal(await arrival, transport);
    }
  });
}

test("the Grafana dashboard and the sysctls name things that exist", async (t) => {
  const parkd = await startParkd(t, `data_dir = "${temporaryFolder(t)}"`);
  const metrics = `${await (await fetch(`${parkd.url}/metrics`)).text()}\nparkd_redis_up\nparkd_nats_up`;
  const queries = JSON.parse(sample("grafana.json")).panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  for (const name of queries.join(" ").match(/parkd_\w+/g)) assert.ok(metrics.includes(`\n${name}`), name);
  const rules = join(temporaryFolder(t), "rules.json");
  writeFileSync(rules, JSON.stringify({ groups: [{ name: "all", rules: queries.map((expr, n) => ({ record: `r${n}`, expr: expr.replaceAll("$__rate_interval", "1m") })) }] }));
  execFileSync("promtool", ["check", "rules", rules]);
  for (const name of sample("sysctl.conf").match(/^[a-z][\w.-]+/gm)) assert.ok(existsSync(`/proc/sys/${name.replaceAll(".", "/")}`), name);
});

test("the wrk scripts get nothing but 200s", async (t) => {
  const parkd = await startParkd(t);
  for (const name of ["publish", "short-poll"]) {
    const report = execFileSync("wrk", ["-t1", "-c2", "-d1s", "-s", inRepository(`tuning/wrk/${name}.lua`), parkd.url], { encoding: "utf8" });
    assert.match(report, /[1-9]\d* requests in/);
    assert.doesNotMatch(report, /Non-2xx/);
  }
});
