import type { Agenda, Load, Task } from "./agenda";

export interface LoadListener {
  onLoaded(state: unknown): void;
  onFailed(error: unknown): void;
  /** A load has ended after its loader was closed. It may have overwritten newer data. */
  onLate(): void;
}

type State =
  | { name: "loaded" | "due" | "closed" }
  /** A stale load began too early to be trusted. The next one waits for it, or it could end last. */
  | { name: "running" | "stale" | "pausing"; task: Task };

/** Calls an app's `load` until one call has succeeded that began after the latest gap. */
export class Loader {
  private state: State;
  private failures = 0;
  private hasRun = false;

  constructor(
    private readonly agenda: Agenda,
    private readonly load: Load,
    isDue: boolean,
    private readonly listener: LoadListener,
  ) {
    this.state = { name: isDue ? "due" : "loaded" };
  }

  /** Events have to be held for as long as this is true. */
  get isLoading(): boolean {
    return this.state.name !== "loaded" && this.state.name !== "closed";
  }

  /** The channel's position must be fixed before this is called. */
  startIfDue(): void {
    if (this.state.name !== "due") return;
    const task = this.agenda.start({ kind: "load", load: this.load }, {
      onDone: (state) => this.succeed(state),
      onFailed: (error) => this.fail(error),
    });
    this.state = { name: "running", task };
    this.hasRun = true;
  }

  /** What was loaded, or is being loaded, may be out of date. */
  invalidate(): void {
    if (this.state.name === "loaded") {
      this.state = { name: "due" };
    } else if (this.state.name === "running") {
      this.state.task.abort();
      this.state = { name: "stale", task: this.state.task };
    }
  }

  /** Another load may have overwritten what this one has read. */
  invalidateIfUsed(): void {
    if (this.hasRun) this.invalidate();
  }

  /** Stops all work until the next call of `startIfDue`. */
  suspend(): void {
    if (this.state.name === "pausing") {
      this.state.task.cancel();
      this.state = { name: "due" };
    } else if (this.state.name === "running") {
      this.invalidate();
    }
  }

  close(): void {
    this.suspend();
    this.state = { name: "closed" };
  }

  private succeed(state: unknown): void {
    if (this.state.name === "closed") return this.listener.onLate();
    if (this.state.name === "stale") {
      this.state = { name: "due" };
      return;
    }
    this.state = { name: "loaded" };
    this.failures = 0;
    this.listener.onLoaded(state);
  }

  private fail(error: unknown): void {
    if (this.state.name === "closed") return;
    if (this.state.name === "stale") {
      this.state = { name: "due" };
      return;
    }
    const task = this.agenda.backOff(this.failures++, () => (this.state = { name: "due" }));
    this.state = { name: "pausing", task };
    this.listener.onFailed(error);
  }
}
