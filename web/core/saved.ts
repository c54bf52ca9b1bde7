/** The broker's cursors never hold this. */
const SEPARATOR = "~";

function resolve(cursor: string, pairs: [string, string][]): string {
  return (cursor.startsWith("=") && pairs[Number(cursor.slice(1))]?.[1]) || cursor;
}

/**
 * A cursor that a page has saved: one of the broker's, and then the channels that stand somewhere
 * else. An empty cursor for a channel lets it begin afresh, and `=3` stands for the cursor of the
 * fourth of them. Pages have stored this format, so it must stay readable.
 */
export class SavedCursor {
  private readonly common: string;
  private readonly exceptions: Map<string, string>;
  private readonly used = new Set<string>();

  constructor(private readonly text: string) {
    const [common = "", ...parts] = text.split(SEPARATOR);
    try {
      // A name has no spaces, and may have the separator, which is why that is escaped too.
      const pairs = parts.map((part) => decodeURIComponent(part).split(" ") as [string, string]);
      this.exceptions = new Map(pairs.map(([name, cursor]) => [name, resolve(cursor, pairs)]));
      this.common = common;
    } catch {
      // The broker cannot read this either, and so reports a gap for every channel.
      this.exceptions = new Map();
      this.common = text;
    }
  }

  /** The whole text, until a channel has moved on from it. */
  get unused(): string {
    return this.used.size === 0 ? this.text : "";
  }

  of(channel: string): string | undefined {
    if (this.used.has(channel)) return undefined;
    return (this.exceptions.get(channel) ?? this.common) || undefined;
  }

  markUsed(channel: string): void {
    if (this.of(channel)) this.used.add(channel);
  }

  static join(common: string, exceptions: [string, string][]): string {
    const cursors = exceptions.map(([, cursor]) => cursor);
    const parts = exceptions.map(([name, cursor], index) => {
      const first = cursors.indexOf(cursor);
      const text = cursor && first < index ? `=${first}` : cursor;
      return encodeURIComponent(`${name} ${text}`).replace(/~/g, "%7E");
    });
    return [common, ...parts].join(SEPARATOR);
  }
}
