interface ExactJson {
  parse(text: string, reviver: (key: string, value: unknown, context?: { source?: string }) => unknown): unknown;
  rawJSON?(text: string): unknown;
}

const json: ExactJson = JSON;

/** Keeps numbers as they were written, for `JSON.stringify` to write again. Older browsers round them. */
export function parseExactly(text: string): unknown {
  return json.parse(text, (_, value, context) => (typeof value === "number" && context?.source && json.rawJSON ? json.rawJSON(context.source) : value));
}

/** Text that is not JSON becomes a JSON string. */
export function asJson(text: string): string {
  try {
    JSON.parse(text);
    return text;
  } catch {
    return JSON.stringify(text);
  }
}
