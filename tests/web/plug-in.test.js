// Seeded runs of the built plug-in in the real pusher-js. SEED=n repeats one, and SEEDS=n runs more.

import { test } from "node:test";

import { Broker, CHANNELS, isGuarded } from "./broker.js";
import { User } from "./promise.js";
import { pusherGlobals } from "./pusher-network.js";
import { Tantrum, forEachSeed, script } from "./world.js";

const PLUG_IN = script("web/dist/parkd-pusher.js");
const LIBRARIES = ["pusher-js", "pusher-js-7"].map((name) => script(`node_modules/${name}/dist/worker/pusher.worker.js`));
const CALM_MILLIS = 120_000;

/** An app that uses pusher-js in every way, also from inside its handlers. */
class App {
  signIn = "good";
  isRestless = true;
  faults = { losesMessages: true };
  userCount = 0;

  constructor(world) {
    this.world = world;
    this.broker = new Broker(world);
    this.library = world.pick(LIBRARIES);
    this.mayLose = !world.oneIn(3);
    this.open([]);
  }

  /** `rendered` are the users whose data a server has put into the page, each with its cursor. */
  open(rendered) {
    const page = this.world.openPage([this.library, PLUG_IN], pusherGlobals(this.broker, this.faults));
    const channelAuthorization = { customHandler: ({ socketId }, done) => this.authorize(socketId, done) };
    const pusher = new page.Pusher("key", { cluster: "", wsHost: "broker", forceTLS: false, enabledTransports: ["ws"], channelAuthorization });
    Object.assign(this, { page, pusher: page.resumable(pusher), users: new Map() });
    pusher.connection.bind("connected", () => this.react(page));

    // A global handler sees what the channels' handlers see, at the same time.
    pusher.bind_global((event, data) => {
      const user = page.isClosed ? undefined : this.users.get(data?.channel);
      if (event === "parkd:gap" && user) user.globalGaps++;
      if (event === "e" && user?.channel.subscribed) user.check(user.seen === data.n, "the global handlers are out of step");
    });
    for (const { user, cursor } of rendered) this.subscribe(user.name, user, cursor);
  }

  authorize(socketId, done) {
    const { signIn, page } = this;
    const answer = () => (signIn === "failing" ? done(new Error("down")) : done(null, { auth: socketId, channel_data: '{"user_id":"me"}' }));
    if (this.world.oneIn(3)) answer();
    else this.world.after(this.world.latency(), () => page.isClosed || answer());
  }

  subscribe(name, user = new User(this.broker, name, `user ${++this.userCount}`), cursor) {
    const { world, page, pusher } = this;
    const isKnown = pusher.channel(name) !== undefined;
    const channel = pusher.subscribe(name);
    if (isKnown) return;
    Object.assign(user, { channel, gaps: 0, globalGaps: 0 });
    this.users.set(name, user);
    const load = world.oneIn(2) ? user.makeLoad() : undefined;
    world.note(user.label, "subscribes", name, cursor ?? "", load ? "with load" : "");
    if (load || cursor) page.resumable.follow(channel, { load, cursor });

    const bind = (event, note) => {
      channel.bind(event, (data) => {
        if (page.isClosed) return;
        note(data);
        this.react(page);
        if (event === "e" && this.isRestless && world.oneIn(50)) throw new Tantrum();
      });
    };
    bind("e", ({ n }) => user.noteEvent(n));
    bind("parkd:gap", () => (user.gaps++, user.noteLoss("gap")));
    bind("parkd:loaded", (value) => user.onLoaded(value));
    bind("parkd:load_error", () => {});
    bind("pusher:subscription_succeeded", () => user.noteSucceeded());
    bind("pusher:subscription_error", () => {});
    bind("pusher:member_added", () => {});
  }

  /** pusher-js keeps a channel whose subscription is under way, and then its user goes on without a load. */
  unsubscribe(name) {
    this.world.note("unsubscribe", name);
    const user = this.users.get(name);
    if (user) Object.assign(user, { hasLoad: false, isLoading: false, store: undefined });
    this.pusher.unsubscribe(name);
  }

  /** The plug-in keeps nothing, so the next page begins from what a server has rendered. */
  reload() {
    this.world.note("reload");
    this.page.isClosed = true;
    this.pusher.disconnect();
    const render = (name) => {
      const user = new User(this.broker, name, `user ${++this.userCount}`);
      return { user, cursor: user.render() };
    };
    const rendered = [...this.users.keys()].map(render);
    this.world.after(this.world.below(2000), () => this.open(rendered));
  }

  react(page) {
    if (!this.isRestless || page.isClosed) return;
    if (this.world.oneIn(12)) this.callPusher();
  }

  callPusher() {
    const { world, pusher } = this;
    const name = world.pick(CHANNELS);
    const subscribeRendered = () => {
      const user = new User(this.broker, name, `user ${++this.userCount}`);
      const cursor = user.render();
      world.after(world.below(1000), () => pusher === this.pusher && !this.page.isClosed && this.subscribe(name, user, cursor));
    };
    const calls = [
      () => this.subscribe(name),
      () => this.subscribe(name),
      subscribeRendered,
      subscribeRendered,
      () => this.unsubscribe(name),
      () => (this.unsubscribe(name), this.subscribe(name)),
      () => (world.note("disconnect"), pusher.disconnect()),
      () => (world.note("reconnect"), pusher.disconnect(), pusher.connect()),
      () => pusher.connect(),
      () => pusher.connect(),
      () => world.oneIn(3) && this.reload(),
    ];
    if (!this.page.isClosed) world.pick(calls)();
  }

  disturb() {
    const { world, broker } = this;
    const publish = () => broker.publish(world.pick(CHANNELS), 1 + world.below(world.oneIn(4) ? 25 : 2));
    const call = () => this.callPusher();
    world.pick([
      ...[publish, publish, publish, publish, publish, call, call, call],
      () => broker.toggleMember(world.pick(["x", "y", "z"])),
      () => this.mayLose && broker.lose(world.pick(CHANNELS), world.below(4)),
      () => world.oneIn(3) && broker.cutAll({ isSilent: world.oneIn(8) }),
      () => (broker.isDown = world.oneIn(10)),
      () => (this.signIn = world.oneIn(4) ? "failing" : "good"),
    ])();
  }

  async checkUsers(isIncluded) {
    for (const user of this.users.values()) {
      if (this.pusher.channel(user.name) !== user.channel || !isIncluded(user.name)) continue;
      user.check(user.gaps <= user.globalGaps, "the global handlers have missed a gap");
      if (!user.channel.subscriptionCancelled) user.checkIsUpToDate();
    }
    await this.world.run(0);
  }
}

test("each channel's handlers get each event once and in order, or a gap, and end with the database's data", () => {
  return forEachSeed(250, async (world) => {
    const app = new App(world);
    for (let step = 0; step < 200; step++) {
      app.disturb();
      await world.run(world.oneIn(25) ? world.below(8000) : world.below(300));
    }

    app.isRestless = false;
    app.broker.isDown = false;
    app.faults.losesMessages = false;
    await world.run(3000);
    app.pusher.connect();
    await world.run(CALM_MILLIS);
    await app.checkUsers((name) => !isGuarded(name));

    // pusher-js asks for a channel's authorization again only on a new connection.
    app.signIn = "good";
    app.broker.cutAll();
    await world.run(CALM_MILLIS);
    await app.checkUsers(() => true);
  });
});
