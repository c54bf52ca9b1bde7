/** The broker's cursors never hold this. */
const SEPARATOR = "~";

/**
 * A cursor that a page has saved. The broker's own names only the channels that it has agreed to,
 * so the positions of those that still wait, perhaps for a token, are written after it.
 */
export class SavedCursor {
  readonly position: string;
  private readonly waiting: Map<string, string>;
  private readonly used = new Set<string>();

  constructor(text: string) {
    const [position = "", ...parts] = text.split(SEPARATOR);
    this.position = position;
    // A name has no spaces, and may have the separator, which is why that is escaped too.
    this.waiting = new Map(parts.map((part) => decodeURIComponent(part).split(" ") as [string, string]));
  }

  of(channel: string): string | undefined {
    return this.used.has(channel) ? undefined : (this.waiting.get(channel) ?? (this.position || undefined));
  }

  markUsed(channel: string): void {
    if (this.of(channel)) this.used.add(channel);
  }

  static join(position: string, waiting: [string, string][]): string {
    return [position, ...waiting.map((pair) => encodeURIComponent(pair.join(" ")).replace(/~/g, "%7E"))].join(SEPARATOR);
  }
}
