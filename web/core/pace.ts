/** After this long the full wait is tried again, since the network may have changed. */
const MEMORY_MILLIS = 600_000;

/** How long a poll may stay parked. One cut may be an outage; two at the same age are a proxy. */
export class PollPace {
  private lastCut = { seconds: 0, at: 0 };
  private limit = { seconds: 0, until: 0 };

  constructor(private readonly wanted: number) {}

  wait(now: number): number {
    return now < this.limit.until ? Math.min(this.wanted, this.limit.seconds) : this.wanted;
  }

  noteCut(started: number, now: number): void {
    const seconds = (now - started) / 1000;
    if (seconds < 1) return;
    const isRepeat = now - this.lastCut.at < MEMORY_MILLIS && Math.abs(seconds - this.lastCut.seconds) < 0.2 * seconds;
    if (isRepeat) this.limit = { seconds: Math.max(1, Math.floor(0.7 * seconds)), until: now + MEMORY_MILLIS };
    this.lastCut = { seconds, at: now };
  }
}
