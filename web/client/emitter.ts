import type { EventDetails } from "../core/hold";
import { isolate } from "./driver";

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Without a type, data is whatever was published.
export type Untyped = any;

export type Listener<Data = Untyped> = (data: Data, details: EventDetails) => void;

/** `Events` gives the type of the data for each name. */
export class Emitter<Events> {
  private readonly listeners = new Map<unknown, Set<Listener>>();

  on<Name extends keyof Events>(name: Name, listener: Listener<Events[Name]>): this {
    this.listeners.set(name, (this.listeners.get(name) ?? new Set()).add(listener));
    return this;
  }

  /** Without a listener, removes all of that event. */
  off<Name extends keyof Events>(name: Name, listener?: Listener<Events[Name]>): this {
    if (listener) this.listeners.get(name)?.delete(listener);
    else this.listeners.delete(name);
    return this;
  }

  /** @internal */
  emit(name: string, data?: unknown, details?: EventDetails): void {
    const parameters = (details ? [data, details] : [data]) as Parameters<Listener>;
    for (const listener of [...(this.listeners.get(name) ?? [])]) isolate(() => listener(...parameters));
  }
}
