"use strict";
(() => {
  var __getOwnPropNames = Object.getOwnPropertyNames;
  var __esm = (fn, res, err) => function __init() {
    if (err) throw err[0];
    try {
      return fn && (res = (0, fn[__getOwnPropNames(fn)[0]])(fn = 0)), res;
    } catch (e) {
      throw err = [e], e;
    }
  };
  var __commonJS = (cb, mod) => function __require() {
    try {
      return mod || (0, cb[__getOwnPropNames(cb)[0]])((mod = { exports: {} }).exports, mod), mod.exports;
    } catch (e) {
      throw mod = 0, e;
    }
  };

  // dashboard/dom.ts
  function find(selector) {
    const found = document.querySelector(selector);
    if (!found) throw new Error(`the page has no ${selector}`);
    return found;
  }
  function make(tag, ...children) {
    const element = document.createElement(tag);
    element.append(...children);
    return element;
  }
  function fillRows(selector, rows) {
    find(selector).replaceChildren(...rows.map((cells) => make("tr", ...cells.map((cell) => make("td", cell)))));
  }
  function fieldsOf(selector) {
    return Object.fromEntries(new FormData(find(selector)));
  }
  function formatCount(count) {
    return Math.round(count).toLocaleString("en");
  }
  var init_dom = __esm({
    "dashboard/dom.ts"() {
      "use strict";
    }
  });

  // dashboard/json.ts
  function parseExactly(text) {
    return json.parse(text, (_, value, context) => typeof value === "number" && context?.source && json.rawJSON ? json.rawJSON(context.source) : value);
  }
  function asJson(text) {
    try {
      JSON.parse(text);
      return text;
    } catch {
      return JSON.stringify(text);
    }
  }
  var json;
  var init_json = __esm({
    "dashboard/json.ts"() {
      "use strict";
      json = JSON;
    }
  });

  // dashboard/plots.ts
  function formatLatency(seconds) {
    if (seconds === 0) return "\u2013";
    return seconds < 1e-3 ? `< ${Math.round(seconds * 1e6)} \xB5s` : `< ${+(seconds * 1e3).toFixed(1)} ms`;
  }
  var POINTS, Plot, Plots;
  var init_plots = __esm({
    "dashboard/plots.ts"() {
      "use strict";
      init_dom();
      POINTS = 120;
      Plot = class {
        constructor(id, format) {
          this.id = id;
          this.format = format;
          this.values = [];
          this.shapes = ["polygon", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
          const svg = find(`#${id} svg`);
          svg.setAttribute("viewBox", "0 0 100 100");
          svg.setAttribute("preserveAspectRatio", "none");
          svg.append(...this.shapes);
        }
        add(value) {
          if (this.values.push(value) > POINTS) this.values.shift();
          const [top, last] = [Math.max(...this.values) * 1.15 || 1, Math.max(this.values.length - 1, 1)];
          const line = this.values.map((each, index) => `${100 * index / last},${99 - 98 * each / top}`).join(" ");
          this.shapes[0]?.setAttribute("points", `0,100 ${line} 100,100`);
          this.shapes[1]?.setAttribute("points", line);
          find(`#${this.id} output`).textContent = this.format(value);
        }
      };
      Plots = class {
        constructor() {
          this.connections = new Plot("connections", formatCount);
          this.publishes = new Plot("publishes", formatCount);
          this.deliveries = new Plot("deliveries", formatCount);
          this.latency = new Plot("latency", formatLatency);
        }
        update(metrics) {
          const lines = metrics.split("\n").filter((line) => line.startsWith("parkd_"));
          const samples = new Map(lines.map((line) => [line.slice("parkd_".length, line.lastIndexOf(" ")), Number(line.split(" ").pop())]));
          const [before, seconds] = [this.previous, performance.now() / 1e3];
          this.previous = { seconds, samples };
          this.connections.add(samples.get("connections") ?? 0);
          if (!before) return;
          const rate = (name) => Math.max(0, (samples.get(name) ?? 0) - (before.samples.get(name) ?? 0)) / (seconds - before.seconds);
          const named = (start) => [...samples.keys()].filter((name) => name.startsWith(start));
          this.publishes.add(rate("publishes_total"));
          this.deliveries.add(rate("deliveries_total"));
          const most = 0.99 * rate("delivery_latency_seconds_count");
          const bounds = named("delivery_latency_seconds_bucket").slice(0, -1);
          this.latency.add(most > 0 ? Number((bounds.find((name) => rate(name) >= most) ?? bounds.at(-1))?.split('"')[1]) : 0);
          fillRows("#shards", named("shard_connections").map((name, shard) => {
            const busy = Object.assign(make("progress"), { value: rate(`shard_busy_seconds_total{shard="${shard}"}`) });
            return [String(shard), busy, formatCount(samples.get(name) ?? 0)];
          }));
        }
      };
    }
  });

  // dashboard/main.ts
  var require_main = __commonJS({
    "dashboard/main.ts"() {
      init_dom();
      init_json();
      init_plots();
      var MAX_EVENTS = 200;
      var MAX_MEMBERS = 200;
      var LOGIN_KEY = `parkd login ${location.pathname}`;
      var pageStarts = [];
      var nextPageStart;
      var plots = new Plots();
      var events = /* @__PURE__ */ new Map();
      var chosenChannel = "";
      async function api(path, body, parse = JSON.parse) {
        const { app = "", secret } = fieldsOf("#login");
        const response = await fetch(`apps/${encodeURIComponent(app)}/${path}`, { method: body ? "POST" : "GET", body, headers: { Authorization: `Bearer ${secret}` } });
        if (!response.ok) throw new Error((await response.json()).error);
        return parse(await response.text());
      }
      function showStatus(status) {
        find("#status").textContent = status instanceof Error ? status.message : String(status);
        find("#status").classList.toggle("failing", status instanceof Error);
      }
      async function showChannels() {
        const prefix = encodeURIComponent(find("#prefix").value);
        const start = pageStarts.at(-1);
        const position = start ? `&paginate_position=${encodeURIComponent(start)}` : "";
        const { data, meta } = await api(`channels?filter_by_prefix=${prefix}&paginate_count=50&paginate_direction=after&paginate_page_order=asc${position}`);
        if (start !== pageStarts.at(-1)) return;
        nextPageStart = meta.next_after_position ? JSON.stringify(meta.next_after_position) : void 0;
        find("#previous").disabled = !start;
        find("#next").disabled = !nextPageStart;
        fillRows("#channels", data.map(({ name, subscriber_count, user_count }) => {
          const choose = () => {
            chosenChannel = name;
            showMembers().catch(showStatus);
          };
          const members = user_count === void 0 ? "" : Object.assign(make("button", `${formatCount(user_count)} \u203A`), { onclick: choose });
          return [name, formatCount(subscriber_count), members];
        }));
      }
      async function showMembers() {
        if (!chosenChannel) return;
        const { users } = await api(`channels/${encodeURIComponent(chosenChannel)}/users`, void 0, parseExactly);
        const items = users.slice(0, MAX_MEMBERS).map(({ id, user_info }) => make("li", id, user_info === null ? "" : make("code", JSON.stringify(user_info))));
        if (users.length > MAX_MEMBERS) items.push(make("li", `and ${formatCount(users.length - MAX_MEMBERS)} more`));
        find("#members").replaceChildren(...items);
      }
      async function showEvents() {
        for (const event of (await api("events/log", void 0, parseExactly)).events.reverse()) events.set(`${event.id} ${event.channel}`, event);
        for (const key of [...events.keys()].slice(0, -MAX_EVENTS)) events.delete(key);
        fillRows("#events", [...events.values()].reverse().map(({ id, channel, event, data }) => {
          return [new Date(Number(id) / 1e3).toLocaleTimeString("en-GB"), channel, event, typeof data === "string" ? data : JSON.stringify(data)];
        }));
      }
      async function refresh() {
        if (!document.hidden) {
          const metrics = fetch("metrics").then(async (response) => plots.update(await response.text()));
          await Promise.all([metrics, showChannels(), showMembers(), showEvents()]).then(() => showStatus(`${fieldsOf("#login").app} on ${location.host}`), showStatus);
        }
        setTimeout(refresh, 1e3);
      }
      async function signIn() {
        await api("connections");
        sessionStorage.setItem(LOGIN_KEY, JSON.stringify(fieldsOf("#login")));
        find("#login").hidden = true;
        find("main").hidden = false;
        find("#sign-out").hidden = false;
        await refresh();
      }
      function turnPage(change) {
        change();
        showChannels().catch(showStatus);
      }
      find("#login").onsubmit = (submission) => {
        submission.preventDefault();
        signIn().catch(showStatus);
      };
      find("#sign-out").onclick = () => {
        sessionStorage.removeItem(LOGIN_KEY);
        location.reload();
      };
      find("#prefix").oninput = () => turnPage(() => pageStarts.length = 0);
      find("#previous").onclick = () => turnPage(() => pageStarts.pop());
      find("#next").onclick = () => turnPage(() => nextPageStart && nextPageStart !== pageStarts.at(-1) && pageStarts.push(nextPageStart));
      find("#publish").onsubmit = async (submission) => {
        submission.preventDefault();
        const { channel, event, data = "" } = fieldsOf("#publish");
        const body = `{"channel":${JSON.stringify(channel)},"event":${JSON.stringify(event)},"data":${asJson(data)}}`;
        find("#publish output").textContent = await api("events", body).then(({ id }) => `id ${id}`, (error) => error.message);
      };
      var savedLogin = sessionStorage.getItem(LOGIN_KEY);
      if (savedLogin) {
        for (const [name, value] of Object.entries(JSON.parse(savedLogin))) find(`#login [name=${name}]`).value = value;
        signIn().catch(showStatus);
      }
    }
  });
  require_main();
})();
