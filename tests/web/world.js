// A fake clock, and pages that run a built script on it.

import { readFileSync } from "node:fs";
import { setImmediate as settle } from "node:timers/promises";
import { Script, createContext } from "node:vm";

export function script(path) {
  const file = new URL(`../../${path}`, import.meta.url).pathname;
  return new Script(readFileSync(file, "utf8"), { filename: file });
}

/** An exception that the app throws on purpose. */
export class Tantrum extends Error {}

export class World {
  now = 0;
  #timers = [];
  #state;
  #failure;
  #history = [];

  constructor(seed) {
    this.#state = Math.imul(seed, 0x9e3779b1) || 1;
  }

  /** A whole number below the limit. */
  below(limit) {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return Math.floor(((this.#state >>> 0) / 2 ** 32) * limit);
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** Mostly short, and now and then long enough for other things to overtake. */
  latency() {
    return this.oneIn(8) ? this.below(400) : this.below(20);
  }

  note(...words) {
    this.#history.push(`${this.now} ${words.join(" ")}`);
  }

  /** A listener's exception is swallowed by the client, so a broken rule is kept for `run` to throw. */
  check(holds, rule) {
    if (!holds) this.#failure ??= new Error(`${rule}\n${this.#history.slice(-40).join("\n")}`);
  }

  after(millis, action) {
    const timer = { at: this.now + (millis || 0), action };
    this.#timers.splice(this.#timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return timer;
  }

  cancel(timer) {
    this.#timers = this.#timers.filter((each) => each !== timer);
  }

  sleep(millis) {
    return new Promise((resolve) => this.after(millis, resolve));
  }

  async run(millis) {
    const end = this.now + millis;
    for (let fired = 0; ; fired++) {
      await settle();
      this.check(fired < 20_000, "the client is spinning");
      if (this.#failure) throw this.#failure;
      if (!(this.#timers[0]?.at <= end)) break;
      const { at, action } = this.#timers.shift();
      this.now = at;
      try {
        action();
      } catch (error) {
        if (!(error instanceof Tantrum)) throw error;
      }
    }
    this.now = end;
  }

  /** The globals of a page that has run these scripts. Its timers stop once it has `isClosed`. */
  openPage(scripts, globals) {
    const events = new EventTarget();
    const page = createContext({
      AbortController,
      TextDecoder,
      TextEncoder,
      atob,
      crypto,
      timerCount: 0,
      setTimeout: (action, millis) => {
        const timer = this.after(millis, () => timer.stop() && !page.isClosed && action());
        page.timerCount++;
        timer.stop = () => {
          page.timerCount--;
          timer.stop = () => false;
          return true;
        };
        return timer;
      },
      clearTimeout: (timer) => timer?.stop() && this.cancel(timer),
      addEventListener: events.addEventListener.bind(events),
      removeEventListener: events.removeEventListener.bind(events),
      dispatchEvent: events.dispatchEvent.bind(events),
      fake: { now: () => this.now, random: () => this.below(1000) / 1000 },
      ...globals,
    });
    new Script("Date.now = fake.now; Math.random = fake.random; self = window = globalThis").runInContext(page);
    for (const each of scripts) each.runInContext(page);
    return page;
  }
}

/** One direction of a connection. What is sent arrives in order, or not at all once it is cut. */
export class Wire {
  isCut = false;
  #lastArrival = 0;

  constructor(world) {
    this.world = world;
  }

  send(arrive) {
    this.#lastArrival = Math.max(this.#lastArrival, this.world.now + this.world.latency());
    this.world.after(this.#lastArrival - this.world.now, () => this.isCut || arrive());
  }
}

/** Runs a scenario for each seed, or for the one in SEED. */
export async function forEachSeed(count, scenario) {
  const seeds = process.env.SEED ? [Number(process.env.SEED)] : Array.from({ length: Number(process.env.SEEDS ?? count) }, (_, n) => n + 1);
  for (const seed of seeds) {
    await scenario(new World(seed), seed).catch((error) => {
      error.message = `seed ${seed} failed: ${error.message}`;
      throw error;
    });
  }
}
