const MAX_EVENTS = 10_000;
const MAX_CHARACTERS = 16 * 1024 * 1024;

/** The events of one channel that have arrived and have not been handed to the listeners. */
export class HeldEvents<Event extends { data?: unknown }> {
  private entries: { event: Event; size: number }[] = [];
  private size = 0;

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  get isFull(): boolean {
    return this.entries.length >= MAX_EVENTS || this.size >= MAX_CHARACTERS;
  }

  get newest(): Event | undefined {
    return this.entries[this.entries.length - 1]?.event;
  }

  push(event: Event): void {
    // Most events are handed over at once, so only those that wait behind another are measured.
    const size = this.isEmpty ? 0 : (JSON.stringify(event.data)?.length ?? 0);
    this.entries.push({ event, size });
    this.size += size;
  }

  shift(): Event | undefined {
    const entry = this.entries.shift();
    this.size -= entry?.size ?? 0;
    return entry?.event;
  }

  clear(): void {
    this.entries = [];
    this.size = 0;
  }
}
