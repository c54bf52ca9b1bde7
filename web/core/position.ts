/** A broker's cursor. It is opaque, so the channels that it is known to name are kept with it. */
export interface Position {
  cursor: string;
  names: readonly string[];
}

/** A request or a saved cursor gives this one once, and spells out only those that differ. */
export function commonest(positions: (Position | undefined)[]): Position {
  const counts = new Map<string, number>();
  let best: Position = { cursor: "", names: [] };
  for (const position of positions) {
    if (!position) continue;
    const count = (counts.get(position.cursor) ?? 0) + 1;
    if (count > (counts.get(best.cursor) ?? 0)) best = position;
    counts.set(position.cursor, count);
  }
  return best;
}
