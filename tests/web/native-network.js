// The native API of the model broker, behind a page's `fetch` and `WebSocket`. docs/api.md is its source.

import { Reader, isGuarded, positionIn, writeCursor } from "./broker.js";

const PAGE_EVENTS = 10;
const HEARTBEAT_MILLIS = 15_000;

export function makeToken(claims, signature = "good") {
  return `header.${Buffer.from(JSON.stringify(claims)).toString("base64url")}.${signature}`;
}

/** A connection's subscriptions, on whichever transport. */
class Session {
  readers = new Map();
  token;

  constructor(broker) {
    this.broker = broker;
  }

  cursor() {
    return writeCursor(Object.fromEntries([...this.readers].map(([name, { position }]) => [name, position])));
  }

  expiry() {
    return Math.min(...[...this.readers.values()].map(({ expiry }) => expiry));
  }

  /** Returns whether the token is valid. */
  adopt(text) {
    const [, claims, signature] = text.split(".");
    const token = JSON.parse(Buffer.from(claims, "base64url"));
    if (signature !== "good" || !(token.exp > this.broker.world.now)) return false;
    this.token = token;
    for (const reader of this.readers.values()) if (token.channels.includes(reader.name)) reader.expiry = token.exp;
    return true;
  }

  subscribe({ channels, cursor }, alwaysLists) {
    const outcome = { refused: [], truncated: [] };
    for (const entry of channels.map((each) => (typeof each === "string" ? { name: each } : each))) {
      const { name } = entry;
      if (this.readers.has(name)) continue;
      const token = this.token?.exp > this.broker.world.now ? this.token : undefined;
      if (isGuarded(name) && !token?.channels.includes(name)) {
        outcome.refused.push({ channel: name, code: token ? 403 : 401, error: "not allowed" });
        continue;
      }
      const position = positionIn(entry.cursor ?? cursor, name) ?? (entry.must_resume ? -1 : undefined);
      const reader = new Reader(this.broker, name, position, entry.filter);
      if (position === undefined && entry.last && reader.beginWithLast(entry.last)) outcome.truncated.push(name);
      reader.expiry = isGuarded(name) ? token.exp : Infinity;
      reader.owesList = name.startsWith("presence-") && (alwaysLists || entry.members || position === undefined);
      this.readers.set(name, reader);
    }
    return outcome;
  }

  /** Gaps, then lists, then events. A cursor that is taken between two of them is after the first. */
  *records() {
    const readers = [...this.readers.values()];
    for (const reader of readers) {
      if (!reader.takeGap()) continue;
      reader.owesList = reader.name.startsWith("presence-");
      yield { event: "parkd:gap", channel: reader.name };
    }
    for (const reader of readers.filter(({ owesList }) => owesList)) {
      reader.owesList = false;
      yield { event: "parkd:members", channel: reader.name, data: reader.takeMembers().map((id) => ({ id, info: null })) };
    }
    yield { event: "parkd:start" };
    while (readers.length > 0) {
      const index = this.broker.world.below(readers.length);
      const { name: channel } = readers[index];
      const entry = readers[index].takeEntry();
      if (!entry) readers.splice(index, 1);
      else if (entry.n) yield { event: "e", channel, id: String(entry.n), data: entry.n };
      else yield { event: entry.isJoin ? "parkd:member_added" : "parkd:member_removed", channel, data: { id: entry.id, info: null } };
    }
  }
}

export class Network {
  /** The transports that a proxy refuses or swallows. */
  blocked = [];

  constructor(broker) {
    const network = this;
    this.broker = broker;
    this.world = broker.world;
    this.globals = {
      fetch: (url, init) => this.fetch(new URL(url), init),
      WebSocket: function () {
        return network.openSocket();
      },
    };
  }

  fetch({ pathname, searchParams: query }, { body, signal }) {
    const route = pathname.split("/").at(-1);
    const params = body ? JSON.parse(body) : { channels: query.getAll("channel"), cursor: query.get("cursor") };
    return new Promise((resolve, reject) => {
      let stream;
      const fail = () => (stream ? stream.error(new Error("cut")) : reject(new Error("cut")));
      const connection = this.broker.connect(fail);
      signal.addEventListener("abort", () => (connection.cut({ isSilent: true }), fail()));
      const respond = (status, value) => {
        connection.wake = () => {};
        connection.down.send(() => (connection.end(), resolve({ ok: status === 200, status, json: async () => value })));
      };
      connection.up.send(() => {
        if (route === "publish") return respond(200, { ok: true });
        if (this.blocked.includes(route)) return;
        const session = new Session(this.broker);
        const needsToken = params.channels.some((entry) => isGuarded(entry.name ?? entry));
        if (params.auth_token && !session.adopt(params.auth_token) && needsToken) return respond(401, { error: "bad token" });
        const { refused, truncated } = session.subscribe(params, route === "sse");
        if (refused.length > 0) return respond(refused[0].code, refused[0]);
        if (route === "poll") return this.servePoll(connection, session, query, truncated, respond);
        const body = new ReadableStream({ start: (controller) => (stream = controller) });
        connection.down.send(() => resolve({ body }));
        const write = (text) => stream.enqueue(new TextEncoder().encode(`data: ${text}\n\n`));
        this.serveStream(connection, session, write, fail, { truncated });
      });
    });
  }

  servePoll(connection, session, query, truncated, respond) {
    const until = Math.min(this.world.now + 1000 * query.get("wait"), session.expiry());
    connection.wake = () => {
      const page = { events: [], gaps: [], members: {}, truncated };
      for (const record of session.records()) {
        const { event, channel, data } = record;
        if (event === "parkd:gap") page.gaps.push(channel);
        else if (event === "parkd:members") page.members[channel] = data;
        else if (event === "parkd:start") page.start = session.cursor();
        else page.events.push({ ...record, channel_cursor: writeCursor({ [channel]: session.readers.get(channel).position }) });
        if (page.events.length === PAGE_EVENTS) break;
      }
      const hasNews = [page.events, page.gaps, Object.keys(page.members), truncated].some(({ length }) => length > 0);
      if (page.events.length === 0) delete page.start;
      if (hasNews || this.world.now >= until) respond(200, { ...page, cursor: session.cursor() });
    };
    connection.wake();
    this.world.after(until - this.world.now, () => connection.wake());
  }

  /** Returns a function that sends a record. */
  serveStream(connection, session, write, onClose, ready) {
    const send = (record) => {
      const text = JSON.stringify({ ...record, cursor: session.cursor() });
      connection.down.send(() => write(text));
    };
    let isOpen = true;
    connection.wake = () => {
      if (!isOpen) return;
      if (session.expiry() <= this.world.now) {
        isOpen = false;
        connection.up.isCut = true;
        send({ event: "parkd:closed", code: 401 });
        return connection.down.send(() => (connection.end(), onClose()));
      }
      for (const record of session.records()) if (record.event !== "parkd:start") send(record);
    };
    const beat = () => {
      if (connection.up.isCut) return;
      send({ event: "parkd:heartbeat" });
      connection.wake();
      this.world.after(Math.min(HEARTBEAT_MILLIS, session.expiry() - this.world.now), beat);
    };
    send({ event: "parkd:ready", ...ready });
    beat();
    return send;
  }

  openSocket() {
    const socket = {};
    const connection = this.broker.connect(() => socket.onclose());
    const session = new Session(this.broker);
    let send;
    connection.up.send(() => {
      if (this.blocked.includes("ws")) return connection.cut();
      send = this.serveStream(connection, session, (data) => socket.onmessage?.({ data }), () => socket.onclose());
    });
    const answer = (command) => {
      if (command.auth_token && !session.adopt(command.auth_token)) return { ok: false, code: 401, error: "bad token" };
      if (command.command === "unsubscribe") for (const name of command.channels) session.readers.delete(name);
      return { ok: true, ...(command.command === "subscribe" && session.subscribe(command, true)) };
    };
    socket.send = (text) => {
      connection.up.send(() => {
        const command = JSON.parse(text);
        const reply = answer(command);
        const millisLeft = session.expiry() - this.world.now;
        send({ event: "parkd:reply", to: command.id, ...reply, expires_in: millisLeft < Infinity ? millisLeft / 1000 : undefined });
        connection.wake();
      });
    };
    socket.close = () => connection.cut({ isSilent: true });
    return socket;
  }
}
