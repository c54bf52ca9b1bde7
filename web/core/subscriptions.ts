import type { Agenda } from "./agenda";
import type { Hold, HoldOptions, Notice } from "./hold";
import { Loader } from "./loader";
import { type Position, commonest } from "./position";
import { SavedCursor } from "./saved";
import { Subscription } from "./subscription";

const MAX_CHANNELS = 100;
const MAX_NAME_BYTES = 200;

function checkName(name: string): void {
  const bytes = encodeURIComponent(name).replace(/%../g, "x").length;
  // eslint-disable-next-line no-control-regex -- The broker refuses these too.
  if (bytes === 0 || bytes > MAX_NAME_BYTES || /[\s\0-\x1f]/.test(name)) {
    throw new RangeError(`invalid channel name: ${name}`);
  }
}

/** Equal filters have the same text, in whichever order their keys were written. */
export function textOfFilter(filter: object | undefined): string {
  const sorted = (_: string, value: unknown): unknown => {
    if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
    return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
  };
  return JSON.stringify(filter ?? null, sorted);
}

/** The client's channels. Each lasts for as long as somebody holds it. */
export class Subscriptions {
  private readonly byName = new Map<string, Subscription>();
  /** The channels that have lost a hold since the last step. */
  private readonly unheld = new Set<string>();
  private readonly saved: SavedCursor;

  constructor(
    private readonly agenda: Agenda<Notice>,
    savedCursor: string,
  ) {
    this.saved = new SavedCursor(savedCursor);
  }

  all(): Subscription[] {
    return [...this.byName.values()];
  }

  find(name: string): Subscription | undefined {
    return this.byName.get(name);
  }

  /** The positions of all channels, in the form that a page saves. */
  get cursor(): string {
    const held = this.all().filter(({ holds }) => holds.size > 0);
    if (held.length === 0) return this.saved.unused;
    const positions = new Map(held.map((subscription) => [subscription.name, this.positionToSave(subscription)]));
    const common = commonest([...positions.values()]);
    const names = new Set([...positions.keys(), ...common.names]);
    const pairs = [...names].map((name): [string, string] => [name, positions.get(name)?.cursor ?? ""]);
    return SavedCursor.join(common.cursor, pairs.filter(([, cursor]) => cursor !== common.cursor));
  }

  hold(name: string, options: HoldOptions): Hold {
    const subscription = this.subscriptionFor(name, options);
    const hold: Hold = { options, subscription, isReleased: false };
    if (options.load) {
      hold.loader = new Loader(this.agenda, options.load, !options.cursor, {
        onLoaded: (data) => this.agenda.notify({ hold, name: "parkd:loaded", data }),
        onFailed: (data) => {
          this.agenda.notify({ hold, name: "parkd:load_error", data });
          this.agenda.notify({ name: "error", data });
        },
        onLate: () => this.find(name)?.holds.forEach(({ loader }) => loader?.invalidateIfUsed()),
      });
    }
    subscription.add(hold);
    return hold;
  }

  /** The channel lasts until the core's next step, so that a hold that follows at once misses nothing. */
  release(hold: Hold): void {
    hold.isReleased = true;
    hold.loader?.close();
    hold.subscription.holds.delete(hold);
    this.unheld.add(hold.subscription.name);
  }

  endIfUnheld(name: string): void {
    const subscription = this.byName.get(name);
    if (!subscription || subscription.holds.size > 0) return;
    this.end(subscription);
    this.byName.delete(name);
  }

  endUnheld(): void {
    for (const name of this.unheld) this.endIfUnheld(name);
    this.unheld.clear();
  }

  /** A saved position waits for the first hold that takes events. */
  private positionToSave({ name, position, hasBegun, hasServedReader }: Subscription): Position | undefined {
    const cursor = hasBegun && !hasServedReader ? this.saved.of(name) : undefined;
    return cursor ? { cursor, names: [name] } : position;
  }

  private subscriptionFor(name: string, options: HoldOptions): Subscription {
    if (this.byName.get(name)?.state !== "subscribed") this.endIfUnheld(name);
    const known = this.byName.get(name);
    if (!known) {
      checkName(name);
      if (this.byName.size === MAX_CHANNELS) this.endUnheld();
      if (this.byName.size === MAX_CHANNELS) {
        throw new RangeError(`a client may have at most ${MAX_CHANNELS} channels`);
      }
      return this.begin(name, options);
    }
    if (options.membersOnly) return known;
    const hasSameFilter = textOfFilter(options.filter) === textOfFilter(known.options.filter);
    if (known.readers().length > 0) {
      if (!hasSameFilter) throw new Error(`${name} is already subscribed with another filter`);
      return known;
    }
    const hasSavedStart = !known.hasServedReader && this.saved.of(name) !== undefined;
    const hasOwnStart = options.last || hasSavedStart || (options.cursor && options.cursor !== known.position?.cursor);
    if (hasSameFilter && !hasOwnStart && (known.options.delta || !options.delta)) return known;

    // Nobody takes its events, so it can begin again as this hold wants.
    this.end(known);
    const successor = this.begin(name, options, known);
    for (const hold of known.holds) successor.add(hold);
    return successor;
  }

  private begin(name: string, options: HoldOptions, predecessor?: Subscription): Subscription {
    const cursor = this.saved.of(name);
    const subscription = new Subscription(this.agenda, name, options, cursor, predecessor?.members);
    this.byName.set(name, subscription);
    return subscription;
  }

  /** A component that is mounted twice in a row still finds its saved cursor the second time. */
  private end(subscription: Subscription): void {
    subscription.endPause();
    subscription.state = "released";
    if (subscription.hasServedReader) this.saved.markUsed(subscription.name);
  }
}
