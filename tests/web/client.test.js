// Seeded runs of the built client against a model of the broker. SEED=n repeats one, and SEEDS=n runs more.

import assert from "node:assert/strict";
import { test } from "node:test";

import { Broker, CHANNELS, ODD, isGuarded } from "./broker.js";
import { Network, makeToken } from "./native-network.js";
import { User } from "./promise.js";
import { Tantrum, World, forEachSeed, script } from "./world.js";

const CLIENT = script("web/dist/parkd.js");
const TRANSPORT_LISTS = [["ws"], ["sse"], ["poll"], ["ws", "sse", "poll"], ["ws", "sse", "poll"]];
const BAD_TOKENS = ["forged", "endless", "malformed", "garbage"];
const SIGN_INS = ["good", "good", "good", "signed out", "partial", "failing", "hanging", ...BAD_TOKENS];
const CALM_MILLIS = 90_000;

/** An app that uses the client in every way, also from inside its listeners. */
class App {
  signIn = "good";
  isRestless = true;
  isDisconnected = false;
  users = [];
  /** Those that `subscribe` has made, by channel. They are saved with the cursor. */
  subscribers = new Map();
  /** A component that is mounted again may find its data in a store that outlived it. */
  stores = new Map();
  userCount = 0;

  constructor(world) {
    this.world = world;
    this.broker = new Broker(world);
    this.network = new Network(this.broker);
    this.transports = world.pick(TRANSPORT_LISTS);
    this.tokenMillis = world.pick([3000, 20_000, 600_000]);
    this.mayLose = !world.oneIn(3);
    this.open({ users: [] });
  }

  open({ cursor, users }) {
    const page = this.world.openPage([CLIENT], this.network.globals);
    const client = new page.Parkd({ appKey: "key", url: "http://broker", cursor, transports: this.transports, getToken: (names) => this.getToken(names) });
    Object.assign(this, { page, client, users: [], subscribers: new Map(), stores: new Map(), isDisconnected: false, hasSavedCursor: Boolean(cursor) });
    for (const name of ["connected", "disconnected", "error", "gap", "truncated"]) client.on(name, () => page.isClosed || this.react());
    for (const saved of users) this.subscribe(saved.name, saved);
  }

  async getToken(names) {
    const { signIn, world } = this;
    await world.sleep(signIn === "hanging" ? 30_000 : world.latency());
    const claims = { exp: world.now + this.tokenMillis, channels: signIn === "partial" ? names.slice(1) : names };
    if (signIn === "failing") throw new Error("the backend is down");
    if (signIn === "signed out") return "";
    if (signIn === "garbage") return "<!doctype html>";
    if (signIn === "endless") delete claims.exp;
    if (signIn === "malformed") claims.channels = names[0];
    return makeToken(claims, signIn === "forged" ? "bad" : "good");
  }

  subscribe(name, saved) {
    const known = this.subscribers.get(name);
    if (known) return this.subscribeAgain(known);
    const user = Object.assign(new User(this.broker, name, `subscriber ${++this.userCount}`), saved);
    if (!saved) user.filter = this.world.oneIn(5) ? ODD : undefined;
    if (this.attach(user, "subscribe", { filter: user.filter })) this.subscribers.set(name, user);
  }

  subscribeAgain(user) {
    const filter = this.world.oneIn(2) ? ODD : undefined;
    try {
      user.check(this.client.subscribe(user.name, { filter }) === user.channel, "a second subscribe gave another channel");
      user.check(!filter || user.filter, "a second filter was ignored");
    } catch (error) {
      user.check(/another filter/.test(error.message) && !user.filter, error.message);
    }
  }

  hold(name) {
    const user = new User(this.broker, name, `holder ${++this.userCount}`);
    if (this.world.oneIn(6)) return this.attach(Object.assign(user, { membersOnly: true }), "hold", { membersOnly: true });
    user.filter = this.world.oneIn(5) ? ODD : undefined;
    if (!this.world.oneIn(3)) return this.attach(user, "hold", { filter: user.filter });
    const cursor = user.render();
    const { page } = this;
    this.world.after(this.world.below(1000), () => page.isClosed || this.attach(user, "hold", { filter: user.filter, cursor }));
  }

  /** Returns false if the channel is in use with another filter. */
  attach(user, method, options) {
    const { world, page } = this;
    const others = this.users.filter(({ name, membersOnly }) => name === user.name && !membersOnly);
    if (!user.filter && !user.membersOnly && world.oneIn(2)) {
      options.load = user.makeLoad(options.cursor ? undefined : this.stores.get(user.name));
      this.stores.delete(user.name);
    } else if (!user.membersOnly && !options.cursor && world.oneIn(3)) {
      options.last = 10;
    }
    user.mayBeLate = others.length > 0 && Boolean(options.cursor || options.last);
    world.note(user.label, method, user.name, JSON.stringify(options), options.load ? "with load" : "");
    const isConflict = !user.membersOnly && others.some(({ filter }) => filter !== user.filter);
    try {
      user.channel = this.client[method](user.name, options);
    } catch (error) {
      user.check(isConflict, error.message);
      return false;
    }
    user.check(!isConflict, "a second filter was ignored");
    this.users.push(user);

    const listen = (event, note) => {
      user.channel.on(event, (data) => {
        if (page.isClosed) return;
        user.check(!user.isReleased, `${event} came after the release`);
        note(data);
        // Until every user has had an event, the cursor is ahead of some of them.
        if (method === "subscribe" && this.isRestless && world.oneIn(40)) return this.crash();
        this.react();
      });
    };
    listen("e", (n) => (user.check(!user.membersOnly, "it wanted no events"), user.noteEvent(n)));
    listen("parkd:gap", () => user.noteLoss("gap"));
    listen("parkd:truncated", () => user.noteLoss("truncated"));
    listen("parkd:loaded", (value) => user.onLoaded(value));
    listen("parkd:load_error", () => {});
    listen("parkd:subscription_succeeded", ({ members }) => {
      // A saved cursor that names the channel wins over `last`.
      user.noteSucceeded(this.hasSavedCursor ? 0 : options.last);
      user.members = new Set(members.map(({ id }) => id));
      user.error = undefined;
    });
    listen("parkd:member_added", ({ id }) => user.members.add(id));
    listen("parkd:member_removed", ({ id }) => user.members?.delete(id));
    listen("parkd:subscription_error", (error) => {
      world.note(user.label, "refused", error.status, error.message);
      user.check(isGuarded(user.name) && [401, 403].includes(error.status), `refused with ${error}`);
      user.error = error;
    });
    return true;
  }

  forget(user) {
    this.world.note(user.label, "leaves");
    user.isReleased = true;
    this.users = this.users.filter((each) => each !== user);
    if (user.hasLoad) this.stores.set(user.name, user.store);
  }

  /** The cursor and the data are saved, and the process ends there. */
  crash() {
    const begun = [...this.subscribers.values()].filter(({ excused }) => excused !== undefined);
    // Only the rest of what `last` has brought is promised, and not that `truncated` is repeated.
    const save = ({ name, filter, seen, excused }) => ({ name, filter, seen, excused: seen < 0 ? this.broker.value(name) : excused });
    const saved = { cursor: this.client.cursor, users: begun.map(save) };
    this.world.note("crash");
    this.page.isClosed = true;
    this.client.disconnect();
    this.users = [];
    this.world.after(this.world.below(2000), () => this.open(saved));
  }

  react() {
    if (!this.isRestless) return;
    if (this.world.oneIn(12)) this.callClient();
    if (this.world.oneIn(50)) throw new Tantrum();
  }

  callClient() {
    const { world, client } = this;
    const name = world.pick(CHANNELS);
    const user = world.pick(this.users);
    const calls = [
      () => this.subscribe(name),
      () => this.subscribe(name),
      () => this.hold(name),
      () => this.hold(name),
      () => user?.channel.release && (this.forget(user), user.channel.release(), user.channel.release()),
      () => user?.channel.release && (this.forget(user), user.channel.release(), this.hold(user.name)),
      () => {
        for (const each of this.users.filter((each) => each.name === name)) this.forget(each);
        this.subscribers.delete(name);
        client.unsubscribe(name);
      },
      () => (world.note("disconnect"), (this.isDisconnected = true), client.disconnect()),
      () => this.reconnect(),
      () => this.reconnect(),
      () => user?.channel.publish("client-e").catch(() => {}),
      () => user?.channel.on("other", () => {}).off("other").onAll(() => {})(),
    ];
    if (!this.page.isClosed) world.pick(calls)();
  }

  reconnect() {
    this.world.note("reconnect");
    this.isDisconnected = false;
    for (const user of this.users) user.error = undefined;
    this.client.reconnect();
  }

  disturb() {
    const { world, broker, network } = this;
    const publish = () => broker.publish(world.pick(CHANNELS), 1 + world.below(world.oneIn(4) ? 25 : 2));
    const call = () => this.callClient();
    world.pick([
      ...[publish, publish, publish, publish, publish, call, call, call],
      () => broker.toggleMember(world.pick(["x", "y", "z"])),
      () => this.mayLose && broker.lose(world.pick(CHANNELS), world.below(4)),
      () => broker.cutAll({ isSilent: world.oneIn(8) }),
      () => (broker.isDown = world.oneIn(5)),
      () => (network.blocked = this.transports.length > 1 ? world.pick([[], ["ws"], ["ws", "sse"]]) : []),
      () => world.note("sign-in is", (this.signIn = world.pick(SIGN_INS))),
    ])();
  }

  checkUsers(users) {
    for (const user of users) {
      if (!user.membersOnly) user.checkIsUpToDate();
      const expected = [...this.broker.log(user.name).members].sort().join();
      for (const members of [user.members ?? ["none"], user.channel.members.keys()]) user.check([...members].sort().join() === expected, "the members are wrong");
    }
  }

  async publishAndCheck(users, millis) {
    for (const name of CHANNELS) this.broker.publish(name, 2);
    await this.world.run(millis);
    this.checkUsers(users);
    await this.world.run(0);
  }
}

test("every user of a channel gets each event once and in order, or a gap, and ends with the database's data", () => {
  return forEachSeed(250, async (world) => {
    const app = new App(world);
    for (let step = 0; step < 200; step++) {
      app.disturb();
      await world.run(world.oneIn(25) ? world.below(8000) : world.below(150));
    }

    // Whatever is wrong with the tokens, the public channels go on and the others are told.
    app.isRestless = false;
    app.broker.isDown = false;
    await world.run(3000);
    if (app.isDisconnected) app.reconnect();
    await world.run(CALM_MILLIS);
    const open = app.users.filter(({ name }) => !isGuarded(name));
    app.checkUsers(open);
    await app.publishAndCheck(open, 20_000);
    if (BAD_TOKENS.includes(app.signIn) && app.tokenMillis < CALM_MILLIS) {
      for (const user of app.users) user.check(user.error || !isGuarded(user.name), "it was not told of the bad token");
    }

    // The user signs in again.
    app.signIn = "good";
    app.tokenMillis = 600_000;
    app.network.blocked = [];
    await world.run(CALM_MILLIS);
    if (app.users.some(({ error }) => error?.status === 403)) app.reconnect();
    await world.run(CALM_MILLIS);
    app.checkUsers(app.users);

    // The device changes to another network.
    app.broker.cutAll({ isSilent: true });
    app.page.dispatchEvent(new Event("online"));
    await app.publishAndCheck(app.users, 4000);

    app.client.disconnect();
    await world.run(3000);
    world.check(app.page.timerCount === 0 && app.broker.connections.size === 0, "something outlives the disconnect");
    await world.run(0);
  });
});

test("a cursor that the released client has saved still opens", async () => {
  const world = new World(1);
  const requests = [];
  const page = world.openPage([CLIENT], { fetch: (_, { body }) => (requests.push(JSON.parse(body)), new Promise(() => {})) });
  const getToken = () => makeToken({ channels: ["private-*"] });
  const cursor = "1AAAAAHN-xVH1FXGRj9n47JAZTJc~private-b%7E%202AAAAAAN-xVH1FXGRj9n47JAAABB1Bl4";
  const client = new page.Parkd({ appKey: "key", url: "http://broker", cursor, getToken });
  client.subscribe("chat", { last: 5 });
  client.subscribe("private-b~");
  assert.equal(client.cursor, cursor);
  await world.run(11_000);
  const channels = [{ name: "chat", last: 5 }, { name: "private-b~", cursor: "2AAAAAAN-xVH1FXGRj9n47JAAABB1Bl4" }];
  assert.deepEqual([requests.at(-1).channels, requests.at(-1).cursor], [channels, "1AAAAAHN-xVH1FXGRj9n47JAZTJc"]);
});
