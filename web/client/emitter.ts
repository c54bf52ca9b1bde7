/** What a published event has besides its data. */
export interface EventDetails {
  /** Ids rise within a channel. An id is not a cursor. */
  id: string;
  tags: Record<string, string>;
  /** The member who sent a client event in a presence channel. */
  sender?: string;
}

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- An event's data is whatever was published.
export type Listener<Data = any> = (data: Data, details?: EventDetails) => void;

/** A listener's exception is reported as uncaught, and keeps nobody else from the event. */
export function isolate(call: () => void): void {
  try {
    call();
  } catch (error) {
    setTimeout(() => {
      throw error;
    });
  }
}

export class Emitter<Name extends string = string> {
  private readonly listeners = new Map<Name, Set<Listener>>();

  on(name: Name, listener: Listener): this {
    this.listeners.set(name, (this.listeners.get(name) ?? new Set()).add(listener));
    return this;
  }

  /** Without a listener, removes all of that event. */
  off(name: Name, listener?: Listener): this {
    if (listener) this.listeners.get(name)?.delete(listener);
    else this.listeners.delete(name);
    return this;
  }

  /** @internal */
  emit(name: Name, data?: unknown, details?: EventDetails): void {
    for (const listener of [...(this.listeners.get(name) ?? [])]) isolate(() => (details ? listener(data, details) : listener(data)));
  }
}
