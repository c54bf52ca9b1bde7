// A model of the broker's logs and of the app's database. The nth message of a channel has the data
// n, which is also what the database holds from then on.

import { Wire } from "./world.js";

export const CHANNELS = ["a", "b~", "private-c", "presence-d"];
export const ODD = { key: "odd", cmp: "eq", val: "1" };

export function isGuarded(name) {
  return /^(private|presence)-/.test(name);
}

export function writeCursor(positions) {
  return Buffer.from(JSON.stringify(positions)).toString("base64url");
}

/** An unreadable cursor puts every channel before all that is held. */
export function positionIn(cursor, name) {
  try {
    return cursor ? JSON.parse(Buffer.from(cursor, "base64url"))[name] : undefined;
  } catch {
    return -1;
  }
}

export class Broker {
  connections = new Set();
  isDown = false;
  hasLost = false;
  #logs = new Map(CHANNELS.map((name) => [name, { entries: [], dropped: 0, value: 0, members: new Set() }]));

  constructor(world) {
    this.world = world;
  }

  log(name) {
    return this.#logs.get(name);
  }

  value(name) {
    return this.log(name).value;
  }

  backendCursor(name) {
    return writeCursor({ [name]: this.log(name).entries.length });
  }

  publish(name, count = 1) {
    const log = this.log(name);
    for (let n = 0; n < count; n++) log.entries.push({ n: ++log.value });
    this.world.note("published", name, "up to", log.value);
    this.wakeAll();
  }

  toggleMember(id) {
    const { entries, members } = this.log("presence-d");
    const isJoin = !members.delete(id);
    if (isJoin) members.add(id);
    entries.push({ id, isJoin });
    this.wakeAll();
  }

  /** Also those who are connected may miss these, as when a cluster loses data. */
  lose(name, unseen) {
    const log = this.log(name);
    for (let n = 0; n < unseen; n++) log.entries.push({ n: ++log.value });
    log.dropped = Math.max(log.dropped, log.entries.length - this.world.below(3));
    this.hasLost = true;
    this.world.note("dropped", name, "at value", log.value);
    this.wakeAll();
  }

  /** A cut that is silent leaves the page waiting. */
  connect(onCut) {
    const connection = { up: new Wire(this.world), down: new Wire(this.world), wake() {} };
    connection.end = () => this.connections.delete(connection);
    connection.cut = ({ isSilent } = {}) => {
      connection.up.isCut = connection.down.isCut = true;
      if (connection.end() && !isSilent) this.world.after(this.world.latency(), onCut);
    };
    this.connections.add(connection);
    if (this.isDown) connection.cut();
    return connection;
  }

  wakeAll() {
    for (const connection of [...this.connections]) connection.wake();
  }

  cutAll(options) {
    this.world.note("cut", JSON.stringify(options));
    for (const connection of [...this.connections]) connection.cut(options);
  }
}

/** One subscription on the broker's side. */
export class Reader {
  /** The joins and leaves up to here are in a list that was sent. */
  listedAt = 0;

  constructor(broker, name, position, filter) {
    Object.assign(this, { log: broker.log(name), name, filter });
    this.position = position ?? this.log.entries.length;
  }

  /** Returns whether older ones than those were dropped. */
  beginWithLast(count) {
    const { entries, dropped } = this.log;
    let left = count;
    while (left > 0 && this.position > dropped) left -= entries[--this.position].n ? 1 : 0;
    return left > 0 && dropped > 0;
  }

  takeGap() {
    const hasGap = this.position < this.log.dropped;
    if (hasGap) this.position = this.log.dropped;
    return hasGap;
  }

  takeMembers() {
    this.listedAt = this.log.entries.length;
    return [...this.log.members];
  }

  takeEntry() {
    while (this.position < this.log.entries.length) {
      const entry = this.log.entries[this.position++];
      if (entry.n ? !this.filter || entry.n % 2 === 1 : this.position > this.listedAt) return entry;
    }
  }
}
