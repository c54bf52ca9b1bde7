// The promise, as one user of a channel sees it: every event once and in order or a gap, and with
// `load`, data that ends equal to the database.

export class User {
  /** The latest event that it has been given. */
  seen = -1;
  /** It may do without the events up to here. It is not set until the subscription has begun. */
  excused;
  /** The page's copy of the database's value, if it loads one. */
  store;
  isLoading = false;
  loadsLeftToFail = 0;

  constructor(broker, name, label) {
    Object.assign(this, { broker, world: broker.world, name, label });
  }

  check(holds, rule) {
    this.world.check(holds, `${this.label} of ${this.name}: ${rule}`);
  }

  /** As a server does, it fetches a cursor and then reads the data. */
  render() {
    this.seen = this.excused = this.broker.value(this.name);
    this.store = { value: this.seen };
    return this.broker.backendCursor(this.name);
  }

  /** Half of these set the page's data themselves, however late, and ignore their signal. */
  makeLoad(store = this.store ?? { value: undefined }) {
    const setsItself = this.world.oneIn(2);
    this.store = store;
    this.loadsLeftToFail = this.world.oneIn(3) ? this.world.below(4) : 0;
    this.hasLoad = true;
    this.onLoaded = (value) => {
      this.check(!(value < this.valueAtLoss), "a load from before the gap was trusted");
      if (!setsItself) store.value = value;
    };
    return async () => {
      this.check(!this.isLoading, "two loads overlap");
      this.check(this.hasLoad, "a load began after the channel was left");
      this.isLoading = true;
      store.isOverwritten = false;
      this.world.note(this.label, "loads");
      await this.world.sleep(this.world.latency());
      const value = this.broker.value(this.name);
      await this.world.sleep(this.world.below(1500));
      this.isLoading = false;
      if (this.loadsLeftToFail-- > 0) throw new Error("the load has failed");
      this.world.note(this.label, "has loaded", value);
      if (setsItself) store.value = value;
      store.isOverwritten ||= setsItself && this.isReleased;
      return value;
    };
  }

  noteSucceeded(last = 0) {
    this.world.note(this.label, "succeeded");
    this.excused ??= this.broker.value(this.name) - last;
  }

  noteLoss(kind) {
    this.world.note(this.label, kind);
    this.check(this.broker.hasLost || this.mayBeLate, `a needless ${kind}`);
    this.excused = this.broker.value(this.name);
    if (kind === "gap") this.valueAtLoss = this.excused;
    // One that came too late for its cursor joins the others, who may be behind it.
    if (this.mayBeLate && !this.hasHadEvent) this.seen = -1;
  }

  noteEvent(n) {
    this.world.note(this.label, "got", n);
    this.check(this.excused !== undefined, "an event came before the subscription succeeded");
    this.check(!this.isLoading, "an event came during a load");
    this.check(!this.store?.isOverwritten, "an earlier user's load has had the last word");
    this.check(!this.filter || n % 2 === 1, `${n} does not pass the filter`);
    this.check(n > this.seen, `${n} came after ${this.seen}`);
    this.checkNothingMissingUpTo(n - 1);
    // From its first event on, and from the first after a gap, none may be missing.
    this.seen = this.excused = n;
    this.hasHadEvent = true;
    if (this.store) this.store.value = n;
  }

  checkNothingMissingUpTo(n) {
    const newest = this.filter && n % 2 === 0 ? n - 1 : n;
    this.check(newest <= Math.max(this.seen, this.excused, 0), `${newest} is missing, with no gap`);
  }

  checkIsUpToDate() {
    const value = this.broker.value(this.name);
    this.check(this.excused !== undefined, "it has never been subscribed");
    this.checkNothingMissingUpTo(value);
    if (this.hasLoad) this.check(this.store.value === value, `the page has ${this.store.value} and the database ${value}`);
  }
}
